"""Warn of histories whose forecasts deserve little trust."""

import itertools
from collections.abc import Iterable

from diagres._warnings import DataWarning, warn
from diagres.forecasting._model import Model
from diagres.forecasting._panel import MIN_STEPS, Label, Panel
from diagres.forecasting._selection.novelty import unfamiliar_series
from diagres.forecasting._selection.origins import at_ends

_MAX_NAMED = 5  # series in one warning


def warn_of_ends(name: str, model: Model, panel: Panel) -> None:
    """Of series that have hardly begun, and of those whose last value is a spike."""
    if short := _named(panel, (len(values) < MIN_STEPS for values in panel.values)):
        warn(
            DataWarning,
            f"{name} has fewer than {MIN_STEPS} values{_which(panel, short)}, so the last one is "
            "repeated, with a wide interval",
        )
    last_spikes = model.tidied(at_ends(panel.values)).last_spike
    if spiked := _named(panel, last_spikes[:, 0].tolist()):
        warn(
            DataWarning,
            f"the last value of {name} is far from those before it{_which(panel, spiked)}; the "
            "forecast takes it for an outlier, and the interval allows for a new level",
        )


def warn_if_unfamiliar(model: Model, panel: Panel) -> None:
    if model.dense and (names := unfamiliar_series(model.dense, panel)):
        warn(
            DataWarning,
            f"history is unlike the data of the fit{_which(panel, names)}: the closed loop misses "
            "most of its latest values, so trust neither the forecast nor its interval; fit on "
            "this history instead",
        )


def _named(panel: Panel, are_chosen: Iterable[object]) -> list[Label]:
    return list(itertools.compress(panel.names, are_chosen))


def _which(panel: Panel, names: list[Label]) -> str:
    if panel.is_single:
        return ""
    shown = ", ".join(map(repr, names[:_MAX_NAMED]))
    return f" in {len(names)} series ({shown}{', ...' if names[_MAX_NAMED:] else ''})"
