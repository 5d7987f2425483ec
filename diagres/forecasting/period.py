"""Find the length of a season in the values alone."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

_LONGEST, _MAX_SERIES, _MAX_STEPS = 400, 50, 4000


def find_period(series: Sequence[Tensor]) -> int:
    """The period whose phases best explain the steps, by an information criterion; 1 for none."""
    scores = np.zeros(_LONGEST + 1)
    for tensor in series[:: -(-len(series) // _MAX_SERIES)]:
        values = tensor.numpy()[-_MAX_STEPS:]
        steps = np.diff(
            np.log(values) if values.min() > 0 else values / (np.abs(values).max() or 1)
        )
        steps, count = steps - steps.mean(), len(steps)
        if (total := steps @ steps) < 1e-24 * count:
            continue
        for period in range(2, min(_LONGEST, count // 2) + 1):
            phases = np.arange(count) % period
            explained = np.square(np.bincount(phases, steps)) @ (1 / np.bincount(phases))
            fit = count * math.log(max(1 - explained / total, 1e-12))
            scores[period] += fit + 2 * (period - 1) * count / max(count - period - 1, 1)
    # Among so many candidates one wins by chance, unless each pays for being chosen.
    scores[2:] += 2 * np.log(np.arange(2, _LONGEST + 1)) + math.log(min(_MAX_STEPS, len(series[0])))
    return int(scores[1:].argmin()) + 1
