"""Notice a history that the fitted ensemble cannot follow.

Most members work relative to each history's own level and scale. One with fixed units has learned
a particular system, and is led astray by another level, size, trend or rhythm. Rather than test
for each of these, it forecasts the end of the history, where the answer is known.
"""

import numpy as np

from diagres.forecasting._members import Member
from diagres.forecasting._panel import Label, Panel
from diagres.forecasting._selection.ensemble import Ensemble
from diagres.forecasting._selection.origins import Origins
from diagres.forecasting._windows import lengths_of

# These were set on noisy sines and three chaotic systems. More of the fitted series missed the
# interval at most 45% of the time, and a shift by one deviation usually more than half of it.
_PROBES = 8  # forecasts in a row; the errors of fewer vary too much with the stretch
_LEVEL = 0.9
_MAX_MISSED_SHARE = 0.5

_PROBE_DIVISOR = 2 * _PROBES  # together the probes cover at most the later half of a history
_NEGLIGIBLE_ERROR = 1e-3  # in scales; on exact data, rounding alone would miss the interval


def unfamiliar_series(ensemble: Ensemble, panel: Panel) -> list[Label]:
    """The names of the series whose latest values mostly lie outside a member's interval."""
    is_unfamiliar = np.zeros(len(panel.names), bool)
    for member in ensemble.members:
        if member.has_fixed_units:
            is_unfamiliar |= _missed_shares(member, ensemble, panel) > _MAX_MISSED_SHARE
    return [panel.names[row] for row in np.flatnonzero(is_unfamiliar)]


def _missed_shares(member: Member, ensemble: Ensemble, panel: Panel) -> np.ndarray:
    """For each series. A run that diverges misses every value."""
    lengths = lengths_of(panel.values)
    reaches = np.clip(lengths // _PROBE_DIVISOR, 1, ensemble.horizon)[:, None]
    ends = lengths[:, None] - reaches * np.arange(1, _PROBES + 1)  # (series, probes)
    rows = np.arange(len(lengths)).repeat(_PROBES)
    probes = Origins(panel.values, rows, ends.clip(min=1).ravel())

    units = probes.units(ensemble.period, ensemble.spread.power)
    future = probes.forecast(member)
    truth = probes.truth(ensemble.horizon)
    allowed_in_scales = ensemble.spread.half_widths(_LEVEL) + _NEGLIGIBLE_ERROR
    is_inside = (units.errors(truth, future).abs() <= allowed_in_scales) | (truth == future)
    missed = ~is_inside.numpy().reshape(len(lengths), _PROBES, ensemble.horizon)
    is_in_reach = np.arange(ensemble.horizon) < reaches
    return missed.mean(1).mean(1, where=is_in_reach)
