"""What the estimators share."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from sklearn.utils import check_random_state
from torch import Tensor

from diagres._arrays import real_array
from diagres._types import Array, Data

RandomState: TypeAlias = int | np.random.RandomState | None
Alpha: TypeAlias = float | Sequence[float] | str


class ScoresTensors:
    """Stands before one of scikit-learn's mixins, whose metrics cannot read a device's tensors."""

    def score(self, X: Data, y: Array, sample_weight: Array | None = None) -> float:
        """Score the predictions for ``X`` against ``y``, with ``sample_weight``.

        The score is the accuracy of a classifier, and R² for a regressor.
        """
        return super().score(X, on_host(y), on_host(sample_weight))  # type: ignore[misc]


def on_host(values: object) -> Any:
    """Turn a tensor on any device, or those in a list, into what scikit-learn can read."""
    if isinstance(values, list | tuple) and any(isinstance(item, Tensor) for item in values):
        return [on_host(item) for item in values]
    if not isinstance(values, Tensor):
        return values
    is_foreign = values.dtype == torch.bfloat16  # NumPy has no such type
    return (values.float() if is_foreign else values).numpy(force=True)


def unmasked(values: object) -> Any:
    """Put NaN where an array is masked, since scikit-learn would read what the mask hides."""
    return real_array("a masked array", values) if np.ma.isMaskedArray(values) else values


def seed_from(random_state: RandomState) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))
