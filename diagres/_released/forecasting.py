"""Released names of the forecaster's modules."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from diagres._released import Contents
from diagres.forecasting import _format, _panel, _period, _windows
from diagres.forecasting._members import Local, Member, closed_loop, direct, local, pooled
from diagres.forecasting._selection import choice, ensemble, intervals, origins


class Ensemble(ensemble.Ensemble):
    """Takes the released fields, in a call or from a pickle."""

    def __init__(
        self, local: Local, members: tuple[Member, ...], growth: Tensor, quantiles: Tensor
    ) -> None:
        super().__init__(local, members, intervals.ErrorSpread(growth, quantiles))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "local" in state:
            Ensemble.__init__(self, **state)
        else:
            vars(self).update(state)


def choose(series: Sequence[Tensor], local: Local, learners: Sequence[Member]) -> ensemble.Ensemble:
    return choice.choose_ensemble(
        series, choice.Candidates(local, [local, *learners], shape="plain")
    )


ATTRIBUTES: dict[object, dict[str, object]] = {
    ensemble.Ensemble: {
        "local": property(lambda self: self.fallback),
        "half_widths": lambda self, origins, level: (
            self.spread.half_widths(level) * origins.scales(self.period)
        ),
        "growth": property(lambda self: self.spread.growth),
        "quantiles": property(lambda self: self.spread.quantiles),
    },
    _panel.Panel: {"ends": lambda self: origins.at_ends(self.values)},
}

MODULES: dict[str, Contents] = {
    "diagres.forecasting.backtests": {
        "Ensemble": Ensemble,
        "LEVELS": intervals.LEVELS,
        "Learner": pooled.Pooled | direct.Direct | closed_loop.ClosedLoop,
        "MIN_STEPS": _panel.MIN_STEPS,
        "Member": Member,
        "Origins": origins.Origins,
        "choose": choose,
        "spread": origins.scattered,
    },
    "diagres.forecasting.closed_loop": closed_loop,
    "diagres.forecasting.direct": direct,
    "diagres.forecasting.local": local,
    "diagres.forecasting.packing": _format,
    "diagres.forecasting.panel": _panel,
    "diagres.forecasting.period": _period,
    "diagres.forecasting.pooled": pooled,
    "diagres.forecasting.windows": {
        "histories": _windows.histories,
        "known": _windows.count_known,
        "lagged": _windows.lagged,
        "latest": _windows.latest,
        "lowest": _windows.lowest,
        "size": _windows.magnitude,
        "smoothed": _windows.smoothed,
    },
}
