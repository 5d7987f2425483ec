"""Forecast one series or many, with no settings to choose."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._precision import exact
from diagres._types import Data, Settings
from diagres.features import FEATURES
from diagres.forecasting import backtests, packing
from diagres.forecasting.backtests import Ensemble, Origins
from diagres.forecasting.closed_loop import ClosedLoop
from diagres.forecasting.direct import Direct
from diagres.forecasting.local import Local
from diagres.forecasting.panel import Panel, read_panel
from diagres.forecasting.period import find_period
from diagres.forecasting.pooled import Pooled
from diagres.readouts.ridge import NotFittedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_CPU = torch.device("cpu")
_MAX_PLOTTED = 6


class Forecaster(nn.Module):
    """Forecast series from their own past, with intervals. It works in float64, on the CPU.

    `fit` backtests up to four kinds of model on the end of the data, and keeps the mean of those
    that do best together. Data that is positive gives positive forecasts.

    Args:
        horizon: how many steps to forecast.
        season: the steps in a season, 1 for none, or "auto" to take it from the dates or values.
        seed: of the random parts of the models.
        units: of the closed-loop model's reservoir.
        features: of the closed-loop model: "square", "tanh" or "mixed". None also tries "mixed".

    Examples:
        >>> sales = [10.0, 20, 30, 20] * 6
        >>> Forecaster(4).fit(sales).predict().round().tolist()
        [10.0, 20.0, 30.0, 20.0]
    """

    def __init__(
        self,
        horizon: int,
        season: int | str = "auto",
        seed: int = 0,
        *,
        units: int = 200,
        features: str | None = None,
    ) -> None:
        super().__init__()
        self.horizon = _checks.integer("horizon", horizon)
        self.season = season if season == "auto" else _checks.integer("season", season)
        self.seed, self.units = _checks.integer("seed", seed, 0), _checks.integer("units", units)
        self.features = _checks.choice("features", features, [None, *FEATURES])
        self._fitted: tuple[Panel, Ensemble] | None = None

    @property
    def period(self) -> int:
        """The steps in the season that the fit used."""
        return self._parts()[1].local.period

    @property
    def members(self) -> list[str]:
        """The kinds of model that the fit chose: "Local", "Pooled", "Direct" or "ClosedLoop"."""
        return [type(member).__name__ for member in self._parts()[1].members]

    def fit(self, series: Data) -> Self:
        """Choose and fit the models, and keep the series to forecast from.

        Args:
            series: a 1-D array or a pandas Series; a list of them; a frame with one series in each
                column, or indexed by (series, time) as from `read_table`; or a long frame with the
                columns unique_id, ds and y. Each needs at least 3 values.
        """
        with _on_the_cpu():
            panel, horizon = read_panel("series", series), self.horizon
            self._check_fits(len(panel.values))
            period = (
                self.season if isinstance(self.season, int) else panel.step and panel.step.period
            )
            period = period or find_period(panel.values)
            period = period if 2 * period < max(map(len, panel.values)) else 1
            learners: list[backtests.Learner] = [
                Pooled(horizon, period, self.seed),
                Direct(horizon, period),
                ClosedLoop(horizon, self.units, self.features, self.seed),
            ]
            self._fitted = panel, backtests.choose(panel.values, Local(horizon, period), learners)
        return self

    def predict(self, history: Data | None = None) -> Tensor:
        """Forecast, with no refit.

        Args:
            history: series in any form that `fit` takes; by default those of the fit.

        Returns:
            (horizon,) for one series, or (series, horizon).
        """
        with _on_the_cpu():
            panel = self._panel(history)
            future = self._parts()[1].forecast(panel.ends())
        return future[0] if panel.is_single else future

    forward = predict

    def interval(self, level: float = 0.8, history: Data | None = None) -> tuple[Tensor, Tensor]:
        """Bound the future, from the sizes of the errors in the fit's backtests.

        Args:
            level: the share of future values that should lie inside, between 0 and 1.
            history: series in any form that `fit` takes; by default those of the fit.

        Returns:
            The lower and upper bounds, each shaped like the forecast.
        """
        panel = self._panel(history)
        _, lower, upper = self._bands(panel, level)
        return (lower[0], upper[0]) if panel.is_single else (lower, upper)

    def backtest(self, history: Data, start: int) -> Tensor:
        """Forecast from every origin t from ``start`` to length - horizon, seeing ``history[:t]``.

        Args:
            history: series of one length, in any form that `fit` takes. For an honest test, the fit
                must have seen nothing from ``start`` on.
            start: the first origin.

        Returns:
            (series, origins, horizon).
        """
        with _on_the_cpu():
            series = self._panel(history).values
            if len(lengths := set(map(len, series))) > 1:
                raise ValueError(
                    f"history must be of one length, got {min(lengths)} to {max(lengths)}"
                )
            ends = np.arange(_checks.integer("start", start, 2), min(lengths) - self.horizon + 1)
            if not len(ends):
                raise ValueError(
                    f"start must leave {self.horizon} of the {min(lengths)} steps, got {start}"
                )
            self._check_fits(len(series) * len(ends))
            rows = np.arange(len(series)).repeat(len(ends))
            future = self._parts()[1].forecast(Origins(series, rows, np.tile(ends, len(series))))
        return future.view(len(series), len(ends), -1)

    def frame(self, level: float = 0.8) -> "DataFrame":
        """Return the columns forecast, lower and upper, for the interval of ``level``.

        The index is the future's times, or (series, time) for several. It needs the ``data`` extra.
        """
        pandas, panel = _checks.import_extra("pandas", "data"), self._parts()[0]
        times = [panel.timeline(row, self.horizon)[1] for row in range(len(panel.names))]
        index = pandas.Index(np.concatenate(times), name="time")
        index = (
            index.tz_localize("UTC").tz_convert(panel.zone) if panel.zone and panel.step else index
        )
        if not panel.is_single:
            names = pandas.Index(panel.names, name="series").repeat(self.horizon)
            index = pandas.MultiIndex.from_arrays([names, index])
        bands = (band.flatten().numpy() for band in self._bands(panel, level))
        return pandas.DataFrame(
            dict(zip(("forecast", "lower", "upper"), bands, strict=True)), index
        )

    def plot(self, level: float = 0.8, ax: "Axes | None" = None) -> "Axes":
        """Draw the recent past, the forecast and the band of ``level``, for up to six series.

        It draws on ``ax`` or on a new figure, returns the axes, and needs the ``plot`` extra.
        """
        panel = self._parts()[0]
        if ax is None:
            ax = _checks.import_extra("matplotlib.pyplot", "plot").subplots(
                figsize=(9, 3.5), layout="constrained"
            )[1]
        bands, shown = self._bands(panel, level), max(60, 4 * self.horizon, 3 * self.period)
        for row, name in enumerate(panel.names[:_MAX_PLOTTED]):
            (past, times), (future, lower, upper) = (
                panel.timeline(row, self.horizon),
                (b[row].numpy() for b in bands),
            )
            label = (
                f"forecast and {level:.0%} interval"
                if panel.is_single
                else str(name).replace("$", r"\$")
            )
            ax.plot(past[-shown:], panel.values[row][-shown:].numpy(), color="0.55", linewidth=1)
            (line,) = ax.plot(times, future, label=label, marker="." if self.horizon < 30 else None)
            ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.set_xlabel("step" if panel.step is None else "time")
        ax.legend(loc="upper left")
        return ax

    def settings(self) -> Settings:
        return {n: getattr(self, n) for n in ("horizon", "season", "seed", "units", "features")}

    def get_extra_state(self) -> Tensor:
        return packing.pack(self._fitted)

    def set_extra_state(self, state: Tensor) -> None:
        fitted = packing.unpack(state)
        if fitted and (horizon := fitted[1].local.horizon) != self.horizon:
            raise ValueError(f"the saved forecaster has the horizon {horizon}, not {self.horizon}")
        self._fitted = fitted

    def extra_repr(self) -> str:
        return f"{self.horizon}, season={self.season!r}"

    def _parts(self) -> tuple[Panel, Ensemble]:
        if self._fitted is None:
            raise NotFittedError("the forecaster is not fitted; call fit first")
        return self._fitted

    def _panel(self, history: Data | None) -> Panel:
        own = self._parts()[0]
        return own if history is None else read_panel("history", history)

    def _bands(self, panel: Panel, level: float) -> tuple[Tensor, Tensor, Tensor]:
        level, ensemble, origins = (
            _checks.number("level", level, 0, 1, above=True),
            self._parts()[1],
            panel.ends(),
        )
        with _on_the_cpu():
            future, half = ensemble.forecast(origins), ensemble.half_widths(origins, level)
            return future, (future - half).maximum(origins.floors()), future + half

    def _check_fits(self, forecasts: int) -> None:
        size = 8 * self.horizon * forecasts
        _checks.fits_in_memory("the forecasts", size, "lower the horizon", copies=8)


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    is_default = torch.get_default_device() == _CPU  # a device context slows every torch call
    with exact(_CPU), contextlib.nullcontext() if is_default else _CPU:
        yield
