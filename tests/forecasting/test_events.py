"""What tidying takes out of a history, and what it must leave."""

import numpy as np
import pytest
import torch

from diagres.forecasting._events import tidy
from diagres.forecasting._selection.origins import Origins, at_ends
from tests.forecasting.series import seasonal, sines, tensors, walk

SEASON = np.resize([10.0, 12, 15, 20, 28, 35, 40, 38, 30, 20, 14, 11], 60)
NOISE = np.random.default_rng(0).normal(0, 1, 60)
STEPS = np.arange(60)


def tidied(values, period=12):
    return tidy(at_ends(tensors([values])), period).histories()[0].numpy()


@pytest.mark.parametrize("level", [100, -100])
@pytest.mark.parametrize("places", [[0], [30], [52, 53], [20, 58], [59]])
def test_spikes_alone_are_replaced(level, places):
    clean = level + SEASON + NOISE
    found = tidied(clean + 900 * np.isin(STEPS, places) * np.sign(level))
    assert np.flatnonzero(found != clean).tolist() == places
    assert np.abs(found - clean).max() < 5


@pytest.mark.parametrize(("level", "shift"), [(100, 50), (100, -50), (-100, 50)])
@pytest.mark.parametrize("age", [3, 25])
def test_the_past_is_moved_to_a_new_level(level, shift, age):
    values = level + NOISE + shift * (60 - age <= STEPS)
    found = tidied(values, 1)
    assert np.array_equal(found[-age:], values[-age:])
    assert np.abs(found - (level + shift + NOISE)).max() < 3


def test_a_launch_and_a_stop_end_the_history_before_them():
    assert np.array_equal(tidied(np.r_[np.zeros(48), SEASON[:4]]), SEASON[:4])
    assert tidied(np.r_[SEASON, np.zeros(8)]).tolist() == [0] * 8


@pytest.mark.parametrize(
    ("values", "period"),
    [
        (100 + NOISE + 900 * (STEPS % 12 == 11), 12),  # a peak that comes every season
        (100 + NOISE[:20] + 900 * (STEPS[:20] == 9), 12),  # or may yet do so
        (100 + NOISE + 900 * (STEPS % 9 == 0), 1),  # or comes often
        (100 + NOISE + 900 * ((STEPS > 20) & (STEPS < 30)), 1),  # a level that did not last
        (1.5**STEPS, 1),
        (np.repeat([5.0, 6, 7], [30, 29, 1]), 1),  # a price
        (np.r_[np.zeros(40), 3, 0, 0, 0, 2], 1),  # rare sales
        (np.tile(np.repeat([0.0, 5, 7, 0], [12, 6, 6, 12]), 3), 36),  # closed for a while each year
        (np.r_[sines(300), [sines(300)[-1]] * 20], 1),  # a stuck sensor
        (sines(300), 1),
        (walk(300), 1),
        (seasonal(1, 100)[0], 4),
    ],
)
def test_what_belongs_to_a_series_is_kept(values, period):
    assert np.array_equal(tidied(values, period), values)


def test_each_origin_is_tidied_from_its_own_past():
    values = np.r_[np.zeros(20), 100 + NOISE + 900 * (STEPS == 30) + 50 * (STEPS > 45)]
    ends = np.arange(18, 81)
    together = tidy(Origins(tensors([values]), 0 * ends, ends), 1)
    for end, history in zip(ends, together.histories(), strict=True):
        torch.testing.assert_close(history.numpy(), tidied(values[:end], 1))
    assert together.last_spike[ends == 51].item() == pytest.approx(900, abs=3)


def test_zeros_are_sparse_unless_the_season_foretells_them():
    nights = np.resize([0.0, 0, 3, 5], 60)
    series = [nights, np.random.default_rng(0).permutation(nights), SEASON]
    assert tidy(at_ends(tensors(series)), 4).is_sparse.tolist() == [False, True, False]
