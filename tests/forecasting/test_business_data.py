"""Series as businesses have them, whose right forecasts and intervals are known."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from diagres import DataWarning, Forecaster
from diagres.forecasting import _model
from diagres.forecasting._members import ClosedLoop, Growth, Mean, Naive, Profiles
from diagres.forecasting._period import find_periods
from diagres.forecasting._selection.intervals import interval_score
from tests.forecasting.series import aligned, fading_mean, seasonal, tensors, walk
from tests.helpers import assert_near

YEAR = [10.0, 12, 15, 20, 28, 35, 40, 38, 30, 20, 14, 11]


@pytest.fixture(autouse=True)
def without_the_closed_loop(monkeypatch):
    """It wins on none of these series, and would take most of the time."""
    monkeypatch.setattr(ClosedLoop, "suits", lambda *_: False)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def working_weeks(steps, day, rng):
    time = np.arange(steps)
    shape = 100 + 50 * np.sin(2 * np.pi * time / day)
    return shape * np.where(time // day % 7 > 4, 0.5, 1) + rng.normal(0, 3, steps)


def bands(model, level=0.8):
    return [band.numpy() for band in (model.predict(), *model.interval(level))]


def coverage(model, future):
    _, lower, upper = bands(model)
    return np.mean((lower <= future) & (future <= upper))


@pytest.mark.parametrize(("day", "weeks", "is_dated"), [(24, 4, False), (48, 5, True)])
def test_a_daily_and_a_weekly_season_beat_last_week(day, weeks, is_dated, rng):
    week = 7 * day
    past, future = np.split(working_weeks((weeks + 1) * week, day, rng), [-week])
    times = pd.date_range("2024-01-01", periods=len(past), freq=pd.Timedelta(days=1) / day)
    model = Forecaster(week).fit(pd.Series(past, times) if is_dated else past)
    assert (model.period, model.periods) == (day, [day, week])
    error = np.abs(model.predict().numpy() - future).mean()
    assert error < 0.9 * np.abs(past[-week:] - future).mean()
    assert 0.7 < coverage(model, future) < 0.9
    assert np.array_equal(bands(pickle.loads(pickle.dumps(model))), bands(model))


def test_profiles_repeat_an_exact_season_and_leave_a_short_history_to_others():
    values = np.resize(walk(12), 80)
    member = Profiles(15, (4, 12), seed=0).fitted(tensors([values[:65]]))
    future = member.forecast(aligned([values[:65], values[:15]]))
    assert_near(future[0], values[65:], 1e-9)
    assert future[1].isnan().all()


def test_a_second_period_is_found_only_if_there_is_one(rng):
    short = np.resize([0.0, 9, 3, 20, 1], 150) + rng.normal(0, 0.3, 150)
    assert find_periods(tensors([short])) == (5,)
    assert find_periods(tensors([short + 900 * (np.arange(150) == 70)])) == (5,)
    assert find_periods(tensors([short - 30 + np.sin(np.arange(150) * np.pi / 20)])) == (5, 40)


def test_the_season_may_be_a_list(rng):
    model = Forecaster(6, (15, 3)).fit(np.resize(walk(15), 60) + rng.normal(0, 0.01, 60))
    assert (model.periods, model.settings()["season"]) == ([3, 15], [15, 3])
    assert np.abs(model.predict().numpy() - walk(15)[:6]).max() < 0.05
    for season in ([], [3, 1.5], "weekly"):
        with pytest.raises(TypeError, match="season must be an integer"):
            Forecaster(6, season)


def test_two_cycles_are_enough_and_fewer_warn():
    assert_near(Forecaster(12, 12).fit(YEAR * 2).predict(), np.array(YEAR), 1e-9)
    with pytest.warns(DataWarning, match="season of 12 steps is left out.* 24 values .* 23"):
        assert Forecaster(12, 12).fit((YEAR * 2)[1:]).period == 1


def test_the_simple_members():
    history = aligned([[1, 2, 4, 8, 16, 32], [-1, 5]])
    np.testing.assert_equal(Naive(4, 3).forecast(history)[0].numpy(), [8, 16, 32, 8])
    assert Mean(1, 0.8).forecast(history)[1] == pytest.approx(fading_mean(np.array([-1, 5]), 0.8))
    future = Growth(9, 1).forecast(history)
    assert_near(future[0], 2.0 ** np.minimum(np.arange(6, 15), 12), 1e-9)
    assert future[1].isnan().all()


def test_sparse_series_get_their_mean_rate_even_among_dense_ones(rng):
    sparse = (rng.random((60, 48)) < 0.2) * rng.integers(1, 5, (60, 48)) * 1.0
    dense = seasonal(3, 48, 12)
    future, lower, upper = bands(Forecaster(6, 12).fit([*sparse, *dense]))
    assert future[:60].mean() == pytest.approx(sparse.mean(), rel=0.05)
    assert (lower[:60] == 0).all()
    assert 1.5 < upper[:60].mean() < 3.5  # nine values in ten are at most 2 or 3
    assert_near(future[60:], Forecaster(6, 12).fit(list(dense)).predict(), 1e-9)


def test_a_spike_that_has_passed_is_forgotten_and_the_last_one_warns(rng):
    values = 100 + rng.normal(0, 2, 60)
    values[-8] = 1000
    model = Forecaster(12, 12).fit(values)
    assert np.abs(np.array(bands(model)) - 100).max() < 8
    with pytest.warns(DataWarning, match="last value of history is far from those before it"):
        lower, upper = model.interval(0.8, values[:-7])
    assert ((lower < 100) & (lower > 90) & (upper > 990)).all()


def test_steady_growth_goes_on(rng):
    curve = 100 * 1.1 ** np.arange(52)
    assert_near(Forecaster(12, 1).fit(curve[:40]).predict(), curve[40:], 1e-6)
    noisy = curve * np.exp(rng.normal(0, 0.03, (20, 52)))
    model = Forecaster(12, 1).fit(list(noisy[:, :40]))
    assert 0.7 < coverage(model, noisy[:, 40:]) < 0.9
    future, lower, upper = bands(model)
    assert (upper - future > future - lower).all()
    assert (lower > 0.9 * future).all()


def test_what_is_over_does_not_live_on(rng):
    levelled = np.r_[np.linspace(10, 50, 30), [50.0] * 30]
    assert Forecaster(12, 1).fit(levelled).predict().tolist() == [50] * 12
    launched = np.r_[np.zeros(48), 100 + rng.normal(0, 5, 12)]
    assert (Forecaster(12, 12).fit(launched).predict() - 100).abs().max() < 5
    stopped = np.r_[YEAR * 4 + rng.normal(0, 1, 48), np.zeros(18)]
    assert np.max(bands(Forecaster(12, 12).fit(stopped))) < 1


def test_a_yearly_peak_does_not_widen_the_rest_of_the_year(rng):
    peaks = np.where(np.isin(np.arange(124) % 52, [44, 45, 46]), 800, 100)
    values = peaks * np.exp(rng.normal(0, 0.15, (30, 124)))
    model = Forecaster(13, 52).fit(list(values[:, :-13]))
    assert 0.7 < coverage(model, values[:, -13:]) < 0.9
    _, lower, upper = bands(model)
    assert (upper - lower).mean() < 60  # the noise alone needs 39


def test_a_shift_is_followed_and_does_not_widen_the_interval(rng):
    values = 100 + rng.normal(0, 2, (30, 72)) + 50 * (np.arange(72) >= 54)
    model = Forecaster(12, 12).fit(list(values[:, :60]))
    future, lower, upper = bands(model)
    assert np.abs(future - 150).mean() < 1.5
    assert (upper - lower).mean() < 9  # the noise alone needs 5
    assert 0.7 < coverage(model, values[:, 60:]) < 0.9


def test_the_interval_score_is_lowest_at_the_true_quantiles():
    truth = torch.linspace(0, 1, 1001)
    edges = torch.linspace(0, 0.5, 11)[:, None]
    scores = interval_score(edges, 1 - edges, truth, 0.8).mean(1)
    assert (scores.argmin().item(), scores.min().item()) == (2, pytest.approx(0.9, abs=0.01))


def test_short_series_repeat_their_last_value_and_change_no_other():
    long = [1.0, 3, 2, 5, 4, 6]
    with pytest.warns(DataWarning, match=r"fewer than 3 values in 2 series \(1, 2\)"):
        future, lower, upper = bands(Forecaster(2).fit([long, [3.0, 4], [0.0]]))
    assert future[1:].tolist() == [[4, 4], [0, 0]]
    assert (lower[1] < 1).all()
    assert (upper[1:] > [[8], [1]]).all()
    assert np.allclose([future[0], lower[0], upper[0]], bands(Forecaster(2).fit(long)))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_fit_shows_a_bar_on_a_terminal(is_terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_model, "PROGRESS_DELAY", 0)
    Forecaster(2).fit(list(seasonal(3, 20)))
    assert "fit: 100%" in screen.getvalue() if is_terminal else not screen.getvalue()
