"""Notice a history that the fitted ensemble cannot follow.

Most members work relative to each history's own level and scale. One with fixed units has learned
a particular system, and is led astray by another level, size, trend or rhythm. Rather than test
for each of these, the ensemble forecasts the end of the history, where the answer is known.
"""

import numpy as np

from diagres.forecasting._panel import Panel
from diagres.forecasting._selection.ensemble import Ensemble
from diagres.forecasting._selection.origins import Origins
from diagres.forecasting._windows import lengths_of

_PROBES = 3  # forecasts in a row that must all fail, since chaos or an outlier can spoil one
_PROBE_DIVISOR = 10  # each covers at most a tenth of the history, so that most of it comes before
_MARGIN = 2  # times the backtest's worst error, which new data of the same kind can just exceed
_NEGLIGIBLE_ERROR = 1e-3  # in scales; on exact data, rounding alone can exceed the worst error


def unfamiliar_series(ensemble: Ensemble, panel: Panel) -> list[str | int]:
    """The names of the series that are forecast far worse than any in the fit's backtest."""
    if not any(member.has_fixed_units for member in ensemble.members):
        return []
    lengths = lengths_of(panel.values)
    reaches = np.clip(lengths // _PROBE_DIVISOR, 1, ensemble.horizon)
    ends = lengths[:, None] - reaches[:, None] * np.arange(1, _PROBES + 1)  # (series, probes)
    rows = np.arange(len(lengths)).repeat(_PROBES)
    probes = Origins(panel.values, rows, ends.clip(min=1).ravel())
    has_failed = _have_failed(ensemble, probes, reaches[rows]).reshape(ends.shape)
    return [panel.names[row] for row in np.flatnonzero(has_failed.all(1))]


def _have_failed(ensemble: Ensemble, probes: Origins, reaches: np.ndarray) -> np.ndarray:
    """Whether each probe's errors over its reach add up to more than is allowed."""
    errors = (ensemble.forecast(probes) - probes.truth(ensemble.horizon)).abs()
    allowed_in_scales = _MARGIN * ensemble.spread.half_widths(1.0) + _NEGLIGIBLE_ERROR
    excess = errors - allowed_in_scales * probes.scales(ensemble.period)
    is_in_reach = np.arange(ensemble.horizon) < reaches[:, None]
    return excess.numpy().sum(1, where=is_in_reach) > 0
