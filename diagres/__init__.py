"""Diagonal linear reservoirs for PyTorch: O(N) a step, and parallel over time."""

import importlib
from types import ModuleType

from diagres import _compat, analysis, baselines, data, features
from diagres._checks import TooLargeError
from diagres._warnings import (
    DataWarning,
    DiagresWarning,
    DivergenceWarning,
    PrecisionWarning,
    SaturationWarning,
    StatisticsWarning,
)
from diagres.forecasting import Forecaster
from diagres.layers import GatedRNN, ReservoirLayer, ReservoirRNN
from diagres.models import (
    ESN,
    MultiScaleFeatures,
    SequenceClassifier,
    from_reservoirpy,
)
from diagres.ops import release_memory, scan
from diagres.readouts import Ridge, ridge_solve
from diagres.readouts.ridge import NotFittedError
from diagres.reservoirs import (
    CascadeReservoir,
    DeepReservoir,
    DenseReservoir,
    DiagonalReservoir,
    Reservoir,
)
from diagres.saving import load, save

__version__ = "0.1.0"
__all__ = [
    "ESN",
    "CascadeReservoir",
    "DataWarning",
    "DeepReservoir",
    "DenseReservoir",
    "DiagonalReservoir",
    "DiagresWarning",
    "DivergenceWarning",
    "Forecaster",
    "GatedRNN",
    "MultiScaleFeatures",
    "NotFittedError",
    "PrecisionWarning",
    "Reservoir",
    "ReservoirLayer",
    "ReservoirRNN",
    "Ridge",
    "SaturationWarning",
    "SequenceClassifier",
    "StatisticsWarning",
    "TooLargeError",
    "analysis",
    "baselines",
    "data",
    "features",
    "from_reservoirpy",
    "load",
    "release_memory",
    "ridge_solve",
    "save",
    "scan",
]

_compat.install()


def __getattr__(name: str) -> ModuleType:
    if name in ("estimators", "lightning"):  # extras, and slow to import
        return importlib.import_module(f"diagres.{name}")
    raise AttributeError(f"module 'diagres' has no attribute {name!r}")
