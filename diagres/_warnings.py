"""The library's warnings. Each says what to do, and none is given on healthy data."""

import sys
import warnings
from types import FrameType


class DiagresWarning(UserWarning):
    """The base of all of diagres's warnings."""


class DataWarning(DiagresWarning):
    """The data was accepted, but is probably not what was meant."""


class PrecisionWarning(DiagresWarning):
    """Rounding will spoil the results."""


class SaturationWarning(DiagresWarning):
    """The inputs are so large that the model's tanh units are stuck at ±1."""


class DivergenceWarning(DiagresWarning):
    """A free run has left the data or cannot follow it, or a spectrum has left the unit disc."""


class StatisticsWarning(DiagresWarning):
    """A readout was solved from statistics that do not describe the model as it is now."""


def warn(category: type[DiagresWarning], message: str) -> None:
    """Blame the first caller outside diagres and torch, however deep the cause lies."""
    frame: FrameType | None = sys._getframe()
    level, inside = 1, ("diagres", "torch", "contextlib")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
