"""Layers that are trained by gradients."""

from diagres.layers.gated_rnn import GatedRNN
from diagres.layers.reservoir_layer import ReservoirLayer
from diagres.layers.reservoir_rnn import ReservoirRNN

__all__ = ["GatedRNN", "ReservoirLayer", "ReservoirRNN"]
