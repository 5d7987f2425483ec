"""Complete models: the echo state network, the sequence classifier and the drop-in layer."""

from diagres.models.classifier import SequenceClassifier
from diagres.models.esn import ESN
from diagres.models.layer import ReservoirLayer
from diagres.models.multiscale import MultiScaleFeatures
from diagres.models.reservoirpy import from_reservoirpy
from diagres.models.rnn import ReservoirRNN

__all__ = [
    "ESN",
    "MultiScaleFeatures",
    "ReservoirLayer",
    "ReservoirRNN",
    "SequenceClassifier",
    "from_reservoirpy",
]
