"""Forecast one series or many, with no settings to choose."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._precision import exact
from diagres._types import Data, Settings
from diagres.features import FEATURES
from diagres.forecasting import _display, _doubts, _format
from diagres.forecasting._effects import Effects, Regression, choose_regression
from diagres.forecasting._inputs import (
    Inputs,
    Known,
    as_tables,
    read_inputs,
    split_known,
    with_future,
)
from diagres.forecasting._members import ClosedLoop
from diagres.forecasting._members.closed_loop import forecasting_job
from diagres.forecasting._model import Model, fit_model
from diagres.forecasting._panel import Panel, read_panel
from diagres.forecasting._period import choose_periods
from diagres.forecasting._selection.ensemble import Bands, Ensemble
from diagres.forecasting._selection.origins import Origins, at_ends
from diagres.readouts.ridge import NotFittedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_CPU = torch.device("cpu")
_WORKING_COPIES = 8  # of the forecasts: one for each member, and their stack, mean and bounds
_NO_INPUTS = "the fit had no known inputs; pass their past to fit as known="


class _Fit(NamedTuple):
    panel: Panel
    model: Model
    regression: Regression | None = None

    @classmethod
    def of_stored(cls, stored: tuple[Any, ...] | None) -> "_Fit | None":
        if stored is None:
            return None
        panel, model, *rest = stored
        return cls(panel, Model.of_format_1(model) if isinstance(model, Ensemble) else model, *rest)


class _Past(NamedTuple):
    """Series to forecast from, and what their known inputs do to them."""

    panel: Panel
    effects: Effects

    def without_effects(self) -> Panel:
        return replace(self.panel, values=self.effects.removed(self.panel.values))


class Forecaster(nn.Module):
    """Forecast series from their own past, with intervals. It works in float64, on the CPU.

    `fit` backtests several kinds of model on the end of the data, the naive ones among them, and
    keeps the mean of those that do best together. Data that is positive gives positive forecasts.

    Args:
        horizon: how many steps to forecast.
        season: the steps in a season; a list of several, such as [24, 168]; 1 for none; or "auto"
            to take them from the dates or values.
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
        season: int | str | Sequence[int] = "auto",
        seed: int = 0,
        *,
        units: int = 200,
        features: str | None = None,
    ) -> None:
        super().__init__()
        self.horizon = _checks.integer("horizon", horizon)
        self.season = _checked_season(season)
        self.seed = _checks.integer("seed", seed, 0)
        self.units = _checks.integer("units", units)
        self.features = _checks.choice("features", features, [None, *FEATURES])
        self._fitted: _Fit | None = None

    @property
    def period(self) -> int:
        """The steps in the season that the fit used. Of several, it is the shortest."""
        return self._fit.model.periods[0]

    @property
    def periods(self) -> list[int]:
        """The steps in each of the seasons that the fit weighed, the shortest first."""
        return list(self._fit.model.periods)

    @property
    def members(self) -> list[str]:
        """The kinds of model that the fit chose, such as "Local", "Pooled" or "Naive"."""
        ensembles = self._fit.model.ensembles
        return list(dict.fromkeys(member.kind for each in ensembles for member in each.members))

    @property
    def uses_known(self) -> bool:
        """Whether the fit had known inputs, and kept them after its backtest."""
        regression = self._fit.regression
        return regression is not None and regression.form != "ignored"

    def fit(self, series: Data, known: "Known | None" = None) -> Self:
        """Choose and fit the models, and keep the series to forecast from.

        Args:
            series: a 1-D array or a pandas Series; a list of them; a frame with one series in each
                column, or indexed by (series, time) as from `read_table`; or a long frame with the
                columns unique_id, ds and y. One needs at least 3 values.
            known: inputs whose future is known, such as promotions, as numbers or words. They are
                an array (time,) or (time, inputs) that all the series share; a list with one for
                each; a frame, matched by its times and series; or names of columns in ``series``.
                They may go on into the future.

        Examples:
            >>> offers = [0, 1, 0, 0, 0, 1, 1, 0, 0, 0, 0, 1, 0, 0, 1, 0]
            >>> sales = [10.0 + 5 * offer for offer in offers]
            >>> model = Forecaster(3, season=1).fit(sales, known=offers)
            >>> model.predict(known=[1, 0, 1]).round().tolist()
            [15.0, 10.0, 15.0]
        """
        with _on_the_cpu():
            values, tables = split_known("series", series, known)
            panel = read_panel("series", values)
            inputs = None if tables is None else read_inputs(tables, panel, self.horizon)
        return self._fit_panel(panel, inputs)

    def predict(self, history: Data | None = None, known: "Known | None" = None) -> Tensor:
        """Forecast, with no refit. A history that a closed loop cannot follow gives a warning.

        Args:
            history: series in any form that `fit` takes; by default those of the fit.
            known: the inputs of the steps ahead, unless the fit had them. With a ``history``, the
                inputs of both its past and its future.

        Returns:
            (horizon,) for one series, or (series, horizon).
        """
        past = self._past(history, known)
        future = self._forecast(past, at_ends(past.panel.values))
        return future[0] if past.panel.is_single else future

    forward = predict

    def interval(
        self, level: float = 0.8, history: Data | None = None, known: "Known | None" = None
    ) -> tuple[Tensor, Tensor]:
        """Bound the future, from the errors in the fit's backtests. Inputs are taken as exact.

        Args:
            level: the share of future values that should lie inside, between 0 and 1.
            history: series in any form that `fit` takes; by default those of the fit.
            known: as for `predict`.

        Returns:
            The lower and upper bounds, each shaped like the forecast.
        """
        past = self._past(history, known)
        _, lower, upper = self._bands(past, level)
        return (lower[0], upper[0]) if past.panel.is_single else (lower, upper)

    def backtest(self, history: Data, start: int, known: "Known | None" = None) -> Tensor:
        """Forecast from every origin t from ``start`` to length - horizon, seeing ``history[:t]``.

        Args:
            history: series of one length, in any form that `fit` takes. For an honest test, the fit
                must have seen nothing from ``start`` on.
            start: the first origin.
            known: the inputs of the whole history. Their weights come from before ``start``.

        Returns:
            (series, origins, horizon).
        """
        with _on_the_cpu():
            # Origins are positions in the history, so no absent time may be added to it.
            panel, regression = self._read_history(history, known, complete=False)
            series = panel.values
            ends = self._backtest_ends(series, start)
            self._check_memory(len(series) * len(ends))
            starts = np.full(len(series), start)
            past = _Past(panel, regression.effects(series, starts) if regression else Effects())
            with self._job(panel):
                _doubts.warn_if_unfamiliar(self._fit.model, past.without_effects())
        rows = np.arange(len(series)).repeat(len(ends))
        future = self._forecast(past, Origins(series, rows, np.tile(ends, len(series))))
        return future.view(len(series), len(ends), -1)

    def frame(self, level: float = 0.8, known: "Known | None" = None) -> "DataFrame":
        """Return the columns forecast, lower and upper, for the interval of ``level``.

        The index is the future's times, or (series, time) for several. ``known`` is as for
        `predict`. It needs the ``data`` extra.
        """
        past = self._past(None, known)
        return _display.as_frame(past.panel, self._bands(past, level))

    def plot(
        self, level: float = 0.8, ax: "Axes | None" = None, known: "Known | None" = None
    ) -> "Axes":
        """Draw the recent past, the forecast and the band of ``level``, for up to six series.

        It draws on ``ax`` or on a new figure, returns the axes, and needs the ``plot`` extra.
        ``known`` is as for `predict`.
        """
        past = self._past(None, known)
        bands = self._bands(past, level)
        if ax is None:
            ax = _display.new_axes()
        _display.draw(ax, past.panel, bands, level, self.period)
        return ax

    def settings(self) -> Settings:
        names = ("horizon", "season", "seed", "units", "features")
        return {name: getattr(self, name) for name in names}

    def get_extra_state(self) -> Tensor:
        return _format.pack(self._fitted)

    def set_extra_state(self, state: Tensor) -> None:
        fitted = _Fit.of_stored(_format.unpack(state))
        if fitted and (horizon := fitted.model.ensembles[0].horizon) != self.horizon:
            raise ValueError(f"the saved forecaster has the horizon {horizon}, not {self.horizon}")
        self._fitted = fitted

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fit in the stored format too, so that it names no internal class."""
        return super().__getstate__() | {"_fitted": _format.pack(self._fitted)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state["_fitted"]
        if isinstance(stored, Tensor):  # the oldest pickles hold the objects themselves
            stored = _format.unpack(stored)
        super().__setstate__(state | {"_fitted": _Fit.of_stored(stored)})

    def extra_repr(self) -> str:
        return f"{self.horizon}, season={self.season!r}"

    @property
    def _fit(self) -> _Fit:
        if self._fitted is None:
            raise NotFittedError("the forecaster is not fitted; call fit first")
        return self._fitted

    def _fit_panel(self, panel: Panel, inputs: Inputs | None) -> Self:
        series = panel.values
        self._check_memory(len(series))
        loop = ClosedLoop(self.horizon, self.units, self.features, self.seed)
        with _on_the_cpu(), self._job(panel):
            periods = choose_periods(panel, self.season)
            regression = None
            blind_effects = Effects()  # weighed without the values that the members are tested on
            if inputs:
                regression, blind_effects = choose_regression(
                    series, inputs, self.horizon, periods[-1]
                )
            model = fit_model(blind_effects.removed(series), periods, loop)
            past = _Past(panel, regression.effects(series) if regression else Effects())
            _doubts.warn_of_ends("series", model, past.without_effects())
        self._fitted = _Fit(panel, model, regression)
        return self

    def _past(self, history: Data | None = None, known: "Known | None" = None) -> _Past:
        """The series to forecast from: a new history, once checked, or else those of the fit."""
        with _on_the_cpu():
            if history is None:
                panel, regression = self._fitted_history(known)
            else:
                panel, regression = self._read_history(history, known)
            if regression:
                regression.inputs.require_future(panel, "pass the future's inputs as known=")
            past = _Past(panel, regression.effects(panel.values) if regression else Effects())
            if history is not None:
                with self._job(panel):
                    _doubts.warn_of_ends("history", self._fit.model, past.without_effects())
                    _doubts.warn_if_unfamiliar(self._fit.model, past.without_effects())
        return past

    def _fitted_history(self, known: "Known | None") -> tuple[Panel, Regression | None]:
        panel, _, regression = self._fit
        if known is None:
            return panel, regression
        if regression is None:
            raise ValueError(_NO_INPUTS)
        inputs = with_future(regression.inputs, as_tables(known), panel, self.horizon)
        return panel, replace(regression, inputs=inputs)

    def _read_history(
        self, history: Data, known: "Known | None", complete: bool = True
    ) -> tuple[Panel, Regression | None]:
        regression = self._fit.regression
        if regression is None and known is not None:
            raise ValueError(_NO_INPUTS)
        if regression is not None and known is None:
            raise ValueError("the fit had known inputs, so pass those of the history as known=")
        values, tables = split_known("history", history, known)
        panel = read_panel("history", values, complete=complete, like=self._fit.panel)
        if regression is None or tables is None:
            return panel, None
        inputs = read_inputs(tables, panel, self.horizon, regression.inputs.columns)
        return panel, replace(regression, inputs=inputs)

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

    def _forecast(self, past: _Past, origins: Origins) -> Tensor:
        with _on_the_cpu(), self._job(past.panel):
            rest = origins._replace(series=past.without_effects().values)
            return past.effects.restored(self._fit.model.forecast(rest), origins)

    def _bands(self, past: _Past, level: float) -> Bands:
        level = _checks.number("level", level, 0, 1, above=True)
        with _on_the_cpu(), self._job(past.panel):
            bands = self._fit.model.bands(at_ends(past.without_effects().values), level)
            return Bands(*past.effects.restored(torch.stack(bands), at_ends(past.panel.values)))

    def _job(self, panel: Panel) -> contextlib.AbstractContextManager[None]:
        return forecasting_job(panel.values, self.horizon, self.units)

    def _check_memory(self, forecasts: int) -> None:
        size = torch.float64.itemsize * self.horizon * forecasts
        _checks.fits_in_memory("the forecasts", size, "lower the horizon", copies=_WORKING_COPIES)


def _checked_season(season: object) -> int | str | list[int]:
    if isinstance(season, list | tuple | np.ndarray) and len(season):
        return [_checks.integer("season", period) for period in season]
    return (
        "auto"
        if isinstance(season, str) and season == "auto"
        else _checks.integer("season", season)
    )


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    is_default = torch.get_default_device() == _CPU  # a device context slows every torch call
    with exact(_CPU), contextlib.nullcontext() if is_default else _CPU:
        yield
