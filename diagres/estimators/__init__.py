"""Estimators with scikit-learn's interface. They need the ``sklearn`` extra."""

from diagres import _checks

_checks.import_extra("sklearn", "sklearn")

from diagres.estimators.cases import (  # noqa: E402
    ReservoirClassifier,
    ReservoirFeatures,
    ReservoirRegressor,
)
from diagres.estimators.steps import ESNRegressor  # noqa: E402

__all__ = ["ESNRegressor", "ReservoirClassifier", "ReservoirFeatures", "ReservoirRegressor"]
