"""Complete models: the echo state network, the sequence classifier and the drop-in layer."""

from diagres.models.classifier import SequenceClassifier
from diagres.models.esn import ESN
from diagres.models.layer import ReservoirLayer
from diagres.models.reservoirpy import from_reservoirpy

__all__ = ["ESN", "ReservoirLayer", "SequenceClassifier", "from_reservoirpy"]
