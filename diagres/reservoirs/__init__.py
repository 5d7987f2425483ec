"""Reservoirs: fixed recurrences that turn a sequence of inputs into a sequence of states."""

from diagres.reservoirs.base import Reservoir
from diagres.reservoirs.cascade import CascadeReservoir
from diagres.reservoirs.deep import DeepReservoir
from diagres.reservoirs.dense import DenseReservoir
from diagres.reservoirs.diagonal import DiagonalReservoir

__all__ = ["CascadeReservoir", "DeepReservoir", "DenseReservoir", "DiagonalReservoir", "Reservoir"]
