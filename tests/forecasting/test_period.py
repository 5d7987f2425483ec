"""The search for a period, against least squares and on series whose period is known."""

import numpy as np
import pytest
from scipy import stats

from diagres.forecasting import _period
from diagres.forecasting._period import find_period
from tests.forecasting.series import tensors, walk
from tests.helpers import noise


def plain_period(series):
    scores = {1: 0}
    for period in range(2, (len(series[0]) - 1) // 2 + 1):
        scores[period] = np.log(period**2 * len(series[0]))
        for values in series:
            changes = np.diff(np.log(values) if values.min() > 0 else values)
            scores[period] += plain_criterion(changes, period)
    return min(scores, key=scores.get)


def plain_criterion(changes, period):
    count = len(changes)
    phases = np.eye(period)[np.arange(count) % period]
    residuals = changes - phases @ np.linalg.lstsq(phases, changes, rcond=None)[0]
    log_likelihoods = [-count * stats.norm.entropy(0, part.std()) for part in (changes, residuals)]
    return -2 * np.diff(log_likelihoods)[0] + 2 * (period - 1) * count / (count - period - 1)


@pytest.mark.parametrize("period", [2, 5, 11])
def test_the_criterion_is_akaikes(period):
    changes = noise(24).numpy() - noise(24).numpy().mean()
    found = _period._information_criterion(changes, period)
    assert found == pytest.approx(plain_criterion(changes, period), rel=1e-10)


def test_faint_seasons_are_judged_as_by_least_squares():
    found = []
    for seed in range(16):
        season = 0.05 * seed * np.resize([1, 0, -1], 20)
        series = [walk(20, seed) + season + 30 * (seed % 2), walk(20, seed + 50) + season - 30]
        found.append(find_period(tensors(series)))
        assert found[-1] == plain_period(series)
    assert {1, 3} <= set(found)


@pytest.mark.parametrize("period", [1, 5, 7, 24, 52])
def test_the_period_is_found(period):
    series = noise(400).cumsum(0) + 2 * noise(period, seed=1).repeat(400)[:400]
    assert find_period([series]) == period


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_an_exact_season_gives_its_shortest_period_in_any_units(unit):
    time = np.arange(40)
    assert find_period(tensors([unit * (np.resize([-1, 2, 7], 40) + time), 0 * time])) == 3
    assert find_period(tensors([unit * np.resize([1, 2, 7, 3], 40) * 1.5**time])) == 4


def test_a_faint_exact_season_counts_but_rounding_does_not():
    season = np.resize([0, 1, 1, 0, 0], 60)
    assert find_period(tensors([1 + 1e-10 * season])) == 5
    assert find_period(tensors([1 + 1e-12 * season])) == 1
