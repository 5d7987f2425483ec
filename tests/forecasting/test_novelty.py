"""A closed loop warns of a history that it cannot follow, and of no other."""

import numpy as np
import pytest
import torch

from diagres import DataWarning, Forecaster
from diagres.forecasting._members import Local
from diagres.forecasting._panel import read_panel
from diagres.forecasting._selection import intervals
from diagres.forecasting._selection.ensemble import Ensemble
from diagres.forecasting._selection.novelty import unfamiliar_series
from tests.forecasting.series import sines
from tests.forecasting.test_backtests import Offset
from tests.helpers import DOUBLE, assert_near, noise

UNLIKE = {
    "level": sines(300) + 100,
    "trend": sines(300) + 0.3 * np.arange(300),
    "rhythm": np.sin(0.9 * np.arange(300)),
    "noise": sines(300) + 0.1 * noise(300).numpy(),
}


def ensemble_off_by(error):
    """Its 90% interval reaches 0.45 steps, so errors of up to 0.451 steps are inside."""
    spread = intervals.ErrorSpread(torch.full((4,), 0.25, **DOUBLE), 2 * intervals.LEVELS)
    return Ensemble(Local(4, 1), (Local(4, 1), Offset(error)), spread)


@pytest.mark.parametrize(
    ("error", "names"), [(0.4505, []), (0.4515, [0]), (-0.4515, [0]), (np.nan, [0])]
)
def test_the_limit_is_the_interval_of_the_backtest(error, names):
    steep = 3.0 * np.arange(-90, -72)  # one step ahead is probed, which is off by 2 besides `error`
    assert unfamiliar_series(ensemble_off_by(error), read_panel("x", np.arange(-90, 0))) == names
    assert unfamiliar_series(ensemble_off_by(2 + 3 * error), read_panel("x", steep)) == names


@pytest.mark.parametrize(
    ("jumps", "names"),
    [([4, 8, 12, 16], []), ([1, 4, 8, 12, 16, 36], []), ([4, 8, 12, 16, 29], [1])],
)
def test_more_than_half_of_the_last_eight_stretches_must_be_missed(jumps, names):
    """A jump spoils the rest of its stretch of 4 values."""
    line = np.arange(-900.0, -800)
    broken = line.copy()
    for steps_from_the_end in jumps:
        broken[-steps_from_the_end:] += 30
    assert (
        unfamiliar_series(ensemble_off_by(0), read_panel("x", [line, broken, line[:12]])) == names
    )


@pytest.fixture(scope="module")
def model():
    model = Forecaster(10, season=1, units=12).fit(sines(300))
    assert model.members == ["ClosedLoop"]
    return model


def test_more_of_the_same_is_forecast_well_and_without_a_warning(model):
    assert_near(model.predict(sines(200, start=1000)), sines(10, start=1200), 1e-5)


@pytest.mark.parametrize("kind", UNLIKE)
def test_a_history_unlike_the_fitted_one_warns(model, kind):
    with pytest.warns(DataWarning, match="history is unlike the data of the fit: .* fit on this"):
        model.predict(UNLIKE[kind])


def test_every_method_that_takes_a_history_warns_and_names_the_series(model):
    history = [sines(300), UNLIKE["level"]]
    for call in (lambda: model.interval(0.8, history), lambda: model.backtest(history, 290)):
        with pytest.warns(DataWarning, match=r"in 1 series \(1\)"):
            call()
