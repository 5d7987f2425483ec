"""Find a wild reading, such as a sensor's code for a failure, which would set the scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

# Up to this share of a column can be wild. More than that is a mode of the data, not an accident.
_MAX_WILD_SHARE = 0.02


class WildReading(NamedTuple):
    sequence: int
    step: int
    column: int
    value: float
    others: int  # how many more of the column's readings are wild

    def describe(self, name: str, place: str) -> str:
        more = f" (and {self.others} more such values)" if self.others else ""
        return (
            f"{name} has the value {self.value:g} in {place}{more}, far from all the rest, which "
            "its scale then drowns"
        )


def wildest(sequences: Sequence[ndarray] | ndarray, gap: float) -> WildReading | None:
    """Look in (time, columns) arrays for a few readings ``gap`` times as far out as all the rest.

    A heavy tail thins out gradually, and so has no such gap.
    """
    for column in range(sequences[0].shape[1]):
        values = np.concatenate([sequence[:, column] for sequence in sequences], dtype=np.float64)
        if np.isnan(values).all():
            continue
        distances = np.abs(values - np.nanmedian(values))
        if count := _count_beyond_gap(distances, gap):
            row = int(np.nanargmax(distances))
            starts = np.cumsum([0, *map(len, sequences)])
            sequence = int(np.searchsorted(starts, row, "right")) - 1
            return WildReading(sequence, row - starts[sequence], column, values[row], count - 1)
    return None


def _count_beyond_gap(distances: ndarray, gap: float) -> int:
    # Rare events, such as rain, are compared with each other and not with the quiet between them.
    distances = distances[distances > 0]
    most = int(_MAX_WILD_SHARE * len(distances))
    if not most:
        return 0
    farthest = np.sort(np.partition(distances, -most - 1)[-most - 1 :])[::-1]
    gaps = np.flatnonzero(farthest[:-1] > gap * farthest[1:])
    return int(gaps[-1]) + 1 if len(gaps) else 0
