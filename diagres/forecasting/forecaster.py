"""Forecast one series or many, with no settings to choose."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._precision import exact
from diagres._types import Data, Settings
from diagres._warnings import DataWarning, warn
from diagres.features import FEATURES
from diagres.forecasting import _display, _format
from diagres.forecasting._members import ClosedLoop, Direct, Local, Pooled
from diagres.forecasting._members.closed_loop import forecasting_job
from diagres.forecasting._panel import MIN_STEPS, Panel, read_panel
from diagres.forecasting._period import find_period
from diagres.forecasting._selection.choice import choose_ensemble
from diagres.forecasting._selection.ensemble import Bands, Ensemble
from diagres.forecasting._selection.novelty import unfamiliar_series
from diagres.forecasting._selection.origins import Origins, at_ends
from diagres.readouts.ridge import NotFittedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_CPU = torch.device("cpu")
_WORKING_COPIES = 8  # of the forecasts: one for each member, and their stack, mean and bounds
_MAX_NAMED = 5  # series in one warning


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
        self.seed = _checks.integer("seed", seed, 0)
        self.units = _checks.integer("units", units)
        self.features = _checks.choice("features", features, [None, *FEATURES])
        self._fitted: tuple[Panel, Ensemble] | None = None

    @property
    def period(self) -> int:
        """The steps in the season that the fit used."""
        return self._ensemble.period

    @property
    def members(self) -> list[str]:
        """The kinds of model that the fit chose: "Local", "Pooled", "Direct" or "ClosedLoop"."""
        return [member.kind for member in self._ensemble.members]

    def fit(self, series: Data) -> Self:
        """Choose and fit the models, and keep the series to forecast from.

        Args:
            series: a 1-D array or a pandas Series; a list of them; a frame with one series in each
                column, or indexed by (series, time) as from `read_table`; or a long frame with the
                columns unique_id, ds and y. One needs at least 3 values.
        """
        with _on_the_cpu():
            panel = read_panel("series", series)
            self._check_memory(len(panel.values))
            period = self._choose_period(panel)
            candidates = [
                Pooled(self.horizon, period, self.seed),
                Direct(self.horizon, period),
                ClosedLoop(self.horizon, self.units, self.features, self.seed),
            ]
            usable = [values for values in panel.values if len(values) >= MIN_STEPS]
            with self._job(panel):
                ensemble = choose_ensemble(usable, Local(self.horizon, period), candidates)
        self._fitted = (panel, ensemble)
        return self

    def predict(self, history: Data | None = None) -> Tensor:
        """Forecast, with no refit. A history that a closed loop cannot follow gives a warning.

        Args:
            history: series in any form that `fit` takes; by default those of the fit.

        Returns:
            (horizon,) for one series, or (series, horizon).
        """
        with _on_the_cpu():
            panel = self._panel(history)
            with self._job(panel):
                future = self._ensemble.forecast(at_ends(panel.values))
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
        with _on_the_cpu():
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
            panel = self._panel(history, complete=False)  # origins are positions in the history
            series = panel.values
            ends = self._backtest_ends(series, start)
            self._check_memory(len(series) * len(ends))
            rows = np.arange(len(series)).repeat(len(ends))
            with self._job(panel):
                future = self._ensemble.forecast(Origins(series, rows, np.tile(ends, len(series))))
        return future.view(len(series), len(ends), -1)

    def frame(self, level: float = 0.8) -> "DataFrame":
        """Return the columns forecast, lower and upper, for the interval of ``level``.

        The index is the future's times, or (series, time) for several. It needs the ``data`` extra.
        """
        panel = self._panel()
        return _display.as_frame(panel, self._bands(panel, level))

    def plot(self, level: float = 0.8, ax: "Axes | None" = None) -> "Axes":
        """Draw the recent past, the forecast and the band of ``level``, for up to six series.

        It draws on ``ax`` or on a new figure, returns the axes, and needs the ``plot`` extra.
        """
        panel = self._panel()
        bands = self._bands(panel, level)
        if ax is None:
            ax = _display.new_axes()
        _display.draw(ax, panel, bands, level, self.period)
        return ax

    def settings(self) -> Settings:
        names = ("horizon", "season", "seed", "units", "features")
        return {name: getattr(self, name) for name in names}

    def get_extra_state(self) -> Tensor:
        return _format.pack(self._fitted)

    def set_extra_state(self, state: Tensor) -> None:
        fitted = _format.unpack(state)
        if fitted is not None:
            _, ensemble = fitted
            if ensemble.horizon != self.horizon:
                raise ValueError(
                    f"the saved forecaster has the horizon {ensemble.horizon}, not {self.horizon}"
                )
        self._fitted = fitted

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fit in the stored format too, so that it names no internal class."""
        return super().__getstate__() | {"_fitted": _format.pack(self._fitted)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["_fitted"], Tensor):  # the oldest pickles hold the objects themselves
            state = state | {"_fitted": _format.unpack(state["_fitted"])}
        super().__setstate__(state)

    def extra_repr(self) -> str:
        return f"{self.horizon}, season={self.season!r}"

    @property
    def _ensemble(self) -> Ensemble:
        _, ensemble = self._require_fit()
        return ensemble

    def _require_fit(self) -> tuple[Panel, Ensemble]:
        if self._fitted is None:
            raise NotFittedError("the forecaster is not fitted; call fit first")
        return self._fitted

    def _panel(self, history: Data | None = None, complete: bool = True) -> Panel:
        """The series to forecast from: a new history, once checked, or else those of the fit."""
        fitted_panel, ensemble = self._require_fit()
        if history is None:
            return fitted_panel
        panel = read_panel("history", history, complete=complete, like=fitted_panel)
        with self._job(panel):
            names = unfamiliar_series(ensemble, panel)
        if names:
            which = "" if panel.is_single else f" in {len(names)} series ({_listed(names)})"
            warn(
                DataWarning,
                f"history is unlike the data of the fit{which}: the closed loop misses most of its "
                "latest values, so trust neither the forecast nor its interval; fit on this "
                "history instead",
            )
        return panel

    def _choose_period(self, panel: Panel) -> int:
        if isinstance(self.season, int):
            period = self.season
        elif panel.step and panel.step.period:
            period = panel.step.period
        else:
            period = find_period(panel.values)
        has_two_seasons = max(map(len, panel.values)) > 2 * period
        return period if has_two_seasons else 1

    def _backtest_ends(self, series: Sequence[Tensor], start: int) -> np.ndarray:
        shortest = min(map(len, series))
        longest = max(map(len, series))
        if shortest != longest:
            raise ValueError(f"history must be of one length, got {shortest} to {longest}")
        ends = np.arange(_checks.integer("start", start, 2), shortest - self.horizon + 1)
        if not len(ends):
            raise ValueError(
                f"start must leave {self.horizon} of the {shortest} steps, got {start}"
            )
        return ends

    def _bands(self, panel: Panel, level: float) -> Bands:
        level = _checks.number("level", level, 0, 1, above=True)
        with _on_the_cpu(), self._job(panel):
            return self._ensemble.bands(at_ends(panel.values), level)

    def _job(self, panel: Panel) -> contextlib.AbstractContextManager[None]:
        return forecasting_job(panel.values, self.horizon, self.units)

    def _check_memory(self, forecasts: int) -> None:
        size = torch.float64.itemsize * self.horizon * forecasts
        _checks.fits_in_memory("the forecasts", size, "lower the horizon", copies=_WORKING_COPIES)


def _listed(names: Sequence[object]) -> str:
    shown = ", ".join(map(repr, names[:_MAX_NAMED]))
    return f"{shown}, ..." if names[_MAX_NAMED:] else shown


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    is_default = torch.get_default_device() == _CPU  # a device context slows every torch call
    with exact(_CPU), contextlib.nullcontext() if is_default else _CPU:
        yield
