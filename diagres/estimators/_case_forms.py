"""Forms in which whole sequences often come, and the mistakes that they often hold."""

from typing import Any

import numpy as np
from numpy import ndarray

from diagres._arrays import is_pandas
from diagres._warnings import DataWarning, warn
from diagres.estimators._readings import wildest

Cases = ndarray | list[ndarray]  # (cases, time, channels), or a list of (time, channels)

# The features compare with quantiles, so a wild reading does harm only once it costs the others
# their digits. Short of this gap it is far from doing so.
_WILD_GAP = 1000.0
# Cases this short, with this many channels for each step, are more likely to be transposed.
_FEW_STEPS = 32
_CHANNELS_PER_STEP = 2


def is_nested(X: Any) -> bool:
    """Whether ``X`` is a frame with a row for each case, and a series in each cell."""
    return is_pandas(X) and X.ndim == 2 and X.size > 0 and np.ndim(X.iloc[0, 0]) == 1


def unnested(frame: Any) -> list[Any]:
    """A frame of (time, channels) for each row of a nested one."""
    cases = []
    for index, cells in enumerate(frame.itertuples(index=False)):
        if len(shapes := {np.shape(cell) for cell in cells}) > 1:
            raise ValueError(
                f"the series in row {index} of X must be equally long, got {sorted(shapes)}"
            )
        cases.append(type(frame)(np.stack(cells, 1), columns=frame.columns))
    return cases


def without_padding(cases: Cases) -> Cases:
    """Cut off the steps at the end of each case in which every channel is NaN."""
    if isinstance(cases, ndarray) and not np.isnan(cases).any():
        return cases
    trimmed = []
    for index, case in enumerate(cases):
        is_missing = np.isnan(case)
        if is_missing.any():
            length = np.count_nonzero(~is_missing.reshape(len(case), -1).all(1))
            if not length or is_missing[:length].any():
                raise ValueError(
                    f"X must be finite, but case {index} has NaN at step "
                    f"{np.argwhere(is_missing)[0, 0]}; NaN may only pad the end of a case, in all "
                    "its channels, so fill the gap"
                )
            case = case[:length]
        trimmed.append(case)
    return trimmed


def warn_if_transposed(cases: Cases, channels_first: bool) -> None:
    steps = max(map(len, cases))
    channels = cases[0].shape[-1]
    if steps < _FEW_STEPS and channels > _CHANNELS_PER_STEP * steps:
        warn(
            DataWarning,
            f"X is read as {steps} steps in {channels} channels; if it is the other way round, "
            f"pass channels_first={not channels_first}",
        )


def warn_if_wild(cases: Cases) -> None:
    if reading := wildest(cases, _WILD_GAP):
        place = f"case {reading.sequence}, step {reading.step}, channel {reading.column}"
        warn(DataWarning, f"{reading.describe('X', place)}; replace or clip it")
