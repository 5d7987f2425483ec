"""The rows that `ESNRegressor` is fitted on: one series, or several of any lengths."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from diagres._engine.sequences import unboxed
from diagres._types import Data
from diagres.estimators.common import on_host, unmasked

# Targets are the next inputs if they miss them by less than this share of a step's change. That
# allows for a little noise on the inputs, but not for two steps ahead of a smooth series.
_NEXT_INPUT_MISS = 0.25
_MIN_COMPARED_STEPS = 32  # fewer say little, and leave no room for free runs
_ROUNDING = 8 * np.finfo(np.float64).eps


class Series(NamedTuple):
    inputs: list[ndarray]  # each (time, features)
    targets: list[ndarray]  # each (time, outputs); a step with a NaN has no target

    @property
    def usual_length(self) -> int:
        return int(np.median([len(x) for x in self.inputs]))

    def count_targets(self, washout: int = 0) -> int:
        return sum(int(has_target(y[washout:]).sum()) for y in self.targets)

    def varying_inputs(self) -> ndarray:
        rows = np.concatenate(self.inputs)
        return np.ptp(rows, 0) > _ROUNDING * np.abs(rows).max(0)

    def first(self, count: int, washout: int) -> "Series":
        """The data up to where ``count`` targets have followed a washout."""
        kept = Series([], [])
        for x, y in zip(*self, strict=True):
            fitted = washout + np.flatnonzero(has_target(y[washout:]))
            stop = fitted[count] if count < len(fitted) else len(x)
            kept.inputs.append(x[:stop])
            kept.targets.append(y[:stop])
            count -= len(fitted)
            if count <= 0:
                break
        return kept

    def predicts_next_input(self) -> bool:
        """Whether each target is the next row of the inputs, or of their first columns."""
        width = self.targets[0].shape[1]
        if width > self.inputs[0].shape[1]:
            return False
        targets = np.concatenate([y[:-1] for y in self.targets])
        known = has_target(targets)
        if known.sum() < _MIN_COMPARED_STEPS:
            return False
        present = np.concatenate([x[:-1, :width] for x in self.inputs])[known]
        following = np.concatenate([x[1:, :width] for x in self.inputs])[known]
        miss = np.linalg.norm(targets[known] - following, axis=0)
        change = np.linalg.norm(following - present, axis=0)
        return bool((miss <= _NEXT_INPUT_MISS * np.minimum(change, _spread(following))).all())


def has_target(targets: ndarray) -> ndarray:
    return ~np.isnan(targets).any(1)


def as_several(X: Data) -> list[Data] | None:
    """The sequences of a list or of a 3-D array; None if ``X`` is one series.

    A list of equally long vectors is the rows of one series, as everywhere in scikit-learn.
    """
    X = on_host(unboxed(X))
    if not isinstance(X, list | tuple):
        return list(unmasked(X)) if getattr(X, "ndim", 0) == 3 else None
    if len(X) and np.ndim(X[0]) == 2:
        return list(X)
    are_vectors = all(getattr(item, "ndim", 0) == 1 for item in X)
    if are_vectors and len({len(item) for item in X}) > 1:
        return [np.ma.asarray(item)[:, None] for item in X]
    return None


def one_for_each(name: str, values: Data, count: int) -> list[Data]:
    """Split what goes with ``count`` sequences of inputs."""
    values = on_host(unboxed(values))
    is_split = isinstance(values, list | tuple | ndarray) and len(values) == count
    if not (is_split and all(np.ndim(item) for item in values)):
        raise ValueError(f"X holds {count} sequences, so {name} must hold a sequence for each")
    return list(values)


def _spread(rows: ndarray) -> ndarray:
    return np.linalg.norm(rows - rows.mean(0), axis=0)
