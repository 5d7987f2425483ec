"""What the estimators share."""

import numbers
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from sklearn.utils import check_random_state

RandomState: TypeAlias = int | np.random.RandomState | None
Alpha: TypeAlias = float | Sequence[float] | str


def seed_from(random_state: RandomState) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))
