"""Complete models: the echo state network and the sequence classifier."""

from diagres.layers import ReservoirLayer, ReservoirRNN  # released under this package too
from diagres.models.classifier import SequenceClassifier
from diagres.models.esn import ESN
from diagres.models.multiscale import MultiScaleFeatures
from diagres.models.reservoirpy import from_reservoirpy

__all__ = [
    "ESN",
    "MultiScaleFeatures",
    "ReservoirLayer",
    "ReservoirRNN",
    "SequenceClassifier",
    "from_reservoirpy",
]
