"""Origins, losses, the choice of members and the intervals, on cases worked out by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from diagres.forecasting import _windows as windows
from diagres.forecasting._members import Local, Member
from diagres.forecasting._selection import backtest, choice, intervals, origins
from diagres.forecasting._selection.ensemble import Ensemble
from diagres.forecasting._selection.origins import Origins
from tests.forecasting.series import aligned, differences, fading_mean, seasonal, tensors, walk
from tests.helpers import DOUBLE, assert_near, noise

NAN = np.nan
LINE = tensors([np.arange(100.0) - 200])  # every step is 1, and so is the scale of an error


@dataclass(frozen=True)
class Offset(Member):
    """Continues `LINE`, but is off by a fixed amount."""

    kind = "Offset"
    context = 1
    has_fixed_units = True

    error: float
    horizon: int = 4
    handicap: float = 1.0
    other_errors: tuple = ()
    needed: int = 0
    seen: int = 0

    def suits(self, series):
        return len(series[0]) >= self.needed

    def fitted(self, series):
        return replace(self, seen=len(series[0]))

    def variants(self, series):
        for error in (*self.other_errors, self.error):
            yield replace(self, error=error).fitted(series)

    def forecast(self, history):
        return history[:, -1:] + torch.arange(1, self.horizon + 1) + self.error


def choose(series, *members):
    return choice.choose_ensemble(series, choice.Candidates(members[0], members, shape="plain"))


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_histories_stop_at_their_origins_and_the_truth_starts_there():
    places = Origins(tensors([[1, 2, 3, 4, 5], [6, 7]]), np.array([0, 1, 0]), np.array([4, 1, 2]))
    same(windows.histories(*places, 3), [[2, 3, 4], [NAN, NAN, 6], [NAN, 1, 2]])
    same(places.truth(2), [[5, NAN], [7, NAN], [3, 4]])


def test_smoothing_is_pandas_ewm():
    values = noise(2, 30)
    values[1, :7] = torch.nan
    expected = pd.DataFrame(values.T.numpy()).groupby(np.arange(30) % 4).ewm(alpha=0.3).mean()
    same(windows.smoothed(values, [0.7], 4)[..., 0], expected.droplevel(0).sort_index().T)


def test_small_helpers_of_windows():
    same(windows.magnitude(aligned([[3, -9], [0.25], [1e308]])), [[8], [0.25], [2.0**1023]])
    same(windows.changes(aligned([[1, 4, 9]]), 2), [[NAN, NAN, 8]])
    same(windows.lagged(aligned([[1, 4, 9]]), 5), [[NAN] * 3])
    assert [list(windows.thinned(range(7), most)) for most in (3, 7)] == [[0, 3, 6], [*range(7)]]


def test_blocks_are_bounded_and_change_no_forecast(monkeypatch):
    places = Origins(tensors([walk(30)]), np.zeros(20, int), np.arange(10, 30))
    whole = places.forecast(Local(3, 4))
    monkeypatch.setattr(origins, "_BLOCK_ELEMENTS", 100)
    assert [len(block) for block in places.blocks(9, 3)] == [8, 8, 4]
    assert_near(places.forecast(Local(3, 4)), whole, 1e-12)
    assert_near(whole[5], Local(3, 4).forecast(aligned([walk(15)]))[0], 1e-12)


def test_floors_come_from_the_values_so_far():
    places = Origins(tensors([[5, 3, 4, 0, -1, 9]]), np.zeros(5, int), np.arange(1, 6))
    same(places.floors()[:, 0], [0.05, 0.03, 0.03, 0, -np.inf])


@pytest.mark.parametrize("period", [1, 4, 60])
def test_scales_are_recent_changes(period):
    series = [seasonal(1, 300, period)[0], np.arange(250.0) ** 2, walk(3)]
    expected = []
    for values in series:
        recent = values[-max(200, 4 * period) :]
        mode = 0.97 ** (period**-0.5)
        step = fading_mean(np.abs(np.diff(recent)), mode)
        season = fading_mean(np.abs(differences(recent, period)), mode)
        expected.append([step if np.isnan(season) else min(season, np.sqrt(period) * step)])
    same(origins.at_ends(tensors(series)).scales(period), expected)


@pytest.mark.parametrize(("count", "each"), [(1, 64), (100, 20), (1000, 4)])
def test_origins_are_jittered_within_even_slots(count, each):
    found = origins.scattered(
        [None] * count, np.full(count, 500), np.full(count, 500 + each * 1000)
    )
    assert found.rows.tolist() == np.repeat(range(count), each).tolist()
    jitter = np.arange(each) * 0.6180339887498949 % 1
    assert np.abs(found.ends[-each:] - 500 - 1000 * (np.arange(each) + jitter)).max() <= 1


def test_what_is_held_out():
    lengths = np.array([3, 10, 30, 100])
    assert backtest.held_out_starts(lengths, 6).tolist() == [2, 5, 21, 80]
    assert backtest.early_starts(lengths, 6, 4).tolist() == [2, 5, 14, 37]


def test_the_loss_is_the_mean_scaled_error_of_each_step_ahead():
    values = np.concatenate([[3.0] * 4, 3 + walk(8), [900]])
    test = backtest.Backtest(tensors([values]), np.array([3]), Local(20, 1))
    assert (test.reach, test.stretches, test.origins.ends.tolist()) == (10, 1, [*range(3, 13)])
    futures = noise(2, 10, 10)
    errors = [[] for _ in range(10)]
    for origin, end in list(enumerate(range(3, 13)))[2:]:  # the first two follow a flat history
        scale = fading_mean(np.abs(np.diff(values[:end])), 0.97)
        floor = values[:end].min() / 100 if values[:end].min() >= 0 else -np.inf
        for ahead, actual in enumerate(values[end:]):
            future = max(futures[:, origin, ahead].mean().item(), floor)
            errors[ahead].append(min(50, abs(future - actual) / scale))
    found = test.loss_of_mean([backtest.Trial(None, future) for future in futures])
    same(found, np.mean([np.mean(of_step) for of_step in errors if of_step]))


@pytest.mark.parametrize(
    ("candidates", "errors"),
    [
        ([Offset(0.3), Offset(0.1, other_errors=(0.2, -0.4))], [0.1]),
        ([Offset(0.1), Offset(-0.107)], [0.1, -0.107]),  # their errors cancel
        ([Offset(0.1), Offset(-0.109)], [0.1]),  # they would, but the second is too far behind
        ([Offset(0.1, handicap=1.25), Offset(0.11)], [0.11]),
        ([Offset(0.1), Offset(0.101)], [0.1, 0.101]),  # five stretches favour a pair by 0.7%
        ([Offset(0.1), Offset(0.102)], [0.1]),
        ([Offset(0.0, needed=81), Offset(0.1, needed=80)], [0.1]),
    ],
)
def test_the_best_mean_is_chosen_and_refitted(candidates, errors):
    ensemble = choose(LINE, Local(4, 1), *candidates)
    assert [member.error for member in ensemble.members] == errors
    assert {member.seen for member in ensemble.members} == {100}
    # Every error of the backtest is the same, and five stretches widen it by a tenth.
    assert_near(ensemble.spread.half_widths(1.0)[0], 1.1 * abs(np.mean(errors)), 1e-6)


def test_a_trial_has_not_seen_what_it_forecasts():
    test = backtest.Backtest(LINE * 2, np.array([80, 88]), Local(4, 1))
    trial = test.best_variant(Offset(0.5))
    assert (trial.member.seen, test.origins.ends.min(), test.stretches) == (80, 80, 8)
    same(choice.cautious_loss(test, [trial] * 3), 0.5 / 3 ** (0.05 / 4))
    assert torch.equal(test.best_variant(Offset(np.inf)).future, test.fallback.future)


def test_with_nothing_to_fit_the_backtest_starts_early():
    series = tensors([walk(60)])
    test = backtest.Backtest(series, np.array([24]), Local(3, 4))
    found = choose(series, Local(3, 4), Offset(0.0, needed=99)).spread
    assert torch.equal(
        found.half_widths(0.8), test.error_spread([test.fallback], "plain").half_widths(0.8)
    )


def test_the_spread_blends_measured_errors_with_a_random_walk():
    errors = np.array([[1, 9, 2], [3, 70, NAN], [2, NAN, NAN], [0.5, NAN, NAN]])
    roots = np.sqrt([1, 2, 3, 4, 5])
    per_root = (6.5 + 59 / roots[1] + 2 / roots[2]) / 7  # the error 70 counts as 50
    growth = [
        np.average([mean, per_root * root], weights=[evidence, 2])
        for mean, root, evidence in zip([6.5 / 4, 29.5, 2], roots[:3], [6, 3, 1.5], strict=True)
    ]
    growth = np.maximum.accumulate([*growth, *(growth[2] * roots[3:] / roots[2])])
    spread = intervals.measure_spread(torch.tensor(errors), 5, stretches=6)
    for level in (0.5, 0.8, 1):
        expected = np.nanquantile(errors / growth[:3], level) * (1 + 1 / 12) * growth
        same(spread.half_widths(level), expected)


def test_errors_beyond_the_backtest_grow_as_a_random_walk():
    spread = intervals.measure_spread(torch.tensor([[3, 3 * 2**0.5]], **DOUBLE), 5, stretches=1)
    same(spread.growth, 3 * np.sqrt([1, 2, 3, 4, 5]))


def test_without_errors_the_spread_is_a_normal_random_walk():
    spread = intervals.measure_spread(torch.full((2, 2), NAN, **DOUBLE), 3, stretches=1)
    same(spread.half_widths(0.8), stats.norm.ppf(0.9) * 1.25 * np.sqrt([1, 2, 3]))


def test_errors_of_zero_give_intervals_of_no_width():
    spread = intervals.measure_spread(torch.zeros(2, 2, **DOUBLE), 3, stretches=1)
    assert spread.half_widths(0.8).tolist() == [0, 0, 0]
    assert (spread.growth > 0).all()


def test_bands_surround_the_mean_and_respect_the_floor():
    spread = intervals.ErrorSpread(torch.tensor([1.0, 4], **DOUBLE), 2 * intervals.LEVELS)
    ensemble = Ensemble(Local(2, 1), (Offset(1, horizon=2), Offset(-3, horizon=2)), spread)
    bands = ensemble.bands(origins.at_ends(tensors([[2, 5, 8], [-2, 0, 2]])), 0.75)
    same(bands.forecast, [[8, 9], [2, 3]])
    same(bands.lower, [[3.5, 0.02], [-1, -9]])
    same(bands.upper, [[12.5, 27], [5, 15]])


def test_the_fallback_stands_in_only_where_a_member_fails():
    class Picky(Offset):
        def forecast(self, history):
            return super().forecast(history).where(history[:, -1:] < -3, torch.inf)

    ensemble = Ensemble(Local(4, 1), (Offset(0), Picky(0)), None)
    found = ensemble.forecast(origins.at_ends(tensors([[-9] * 5, [-2] * 5])))
    same(found, [[-8, -7, -6, -5], [-1.5, -1, -0.5, 0]])
