"""`ClosedLoop` against scikit-learn's ridge regression, fed back one step at a time."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from diagres import DiagonalReservoir
from diagres.forecasting._members import ClosedLoop, closed_loop
from tests.forecasting.series import aligned, sines, tensors, walk
from tests.helpers import DOUBLE, assert_near, noise


def plain_run(series, history, differences):
    """Four steps, with 6 units, the seed 2, the radius 0.7 and the penalty 0.01."""
    reservoir = DiagonalReservoir(1, 6, spectral_radius=0.7, seed=2, normalize=True, **DOUBLE)

    def modelled(values):
        return np.append(0, np.diff(values)) if differences else values

    every = np.concatenate([modelled(values) for values in series])

    def states(values):
        inputs = (np.array(values) - every.mean()) / every.std(ddof=1)
        return reservoir(torch.tensor(inputs)[:, None])[0].numpy()

    washout = max(map(len, series)) // 10
    features = np.concatenate([states(modelled(values))[washout:-1] for values in series])
    targets = np.concatenate([modelled(values)[washout + 1 :] for values in series])
    ridge = Ridge(0.01 * len(every)).fit(features, targets)
    run = list(modelled(history))
    for _ in range(4):
        run.append(ridge.predict(states(run)[-1:])[0])
    return history[-1] + np.cumsum(run[-4:]) if differences else np.array(run[-4:])


@pytest.mark.parametrize("differences", [False, True])
def test_the_forecast_feeds_a_ridge_regression_its_own_outputs(differences):
    series = [40 + 9 * sines(70) + walk(70), 30 + 9 * sines(45, start=5)]
    histories = [series[0], series[1][:20]]
    model = ClosedLoop(4, 6, None, 2, 0.7, 0.01, differences).fitted(tensors(series))
    for future, history in zip(model.forecast(aligned(histories)), histories, strict=True):
        assert_near(future, plain_run(series, history, differences), 1e-9)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_sines_on_a_line_are_continued_in_any_units(unit):
    values = sines(420) + 0.1 * np.arange(420)
    model = ClosedLoop(20, 12, None, 0, 0.7, 1e-16, True).fitted(tensors([unit * values[:400]]))
    assert_near(model.forecast(aligned([unit * values[:400]]))[0] / unit, values[400:], 1e-4)


def test_a_run_that_leaves_the_range_of_its_history_is_dropped(monkeypatch):
    """The range 1 to 3 may grow by 2 steps over 4 known, so the margin is 3 × 2 × 1.5."""
    runs = torch.tensor([[2, 11.9], [2, 12.1], [-7.9, 2], [-8.1, 2], [5 + 1e-9, 5]], **DOUBLE)
    monkeypatch.setattr(ClosedLoop, "run", lambda self, history: runs)
    found = ClosedLoop(2, 4, None, 0).forecast(aligned([[1, 3, 2, 2]] * 4 + [[5] * 9]))
    assert found.isnan().all(1).tolist() == [False, True, False, True, False]
    assert torch.equal(found[::2], runs[::2])
    assert not closed_loop.is_near_range(runs[4:] + 1e-7, aligned([[5] * 9])).any()


@pytest.mark.parametrize(
    ("features", "designs"),
    [
        (None, {None: [0.7, 0.7, 0.9, 0.9, 0.98, 0.98], "mixed": [0.7, 0.9]}),
        ("square", {"square": [0.7, 0.7, 0.9, 0.9, 0.98, 0.98]}),
    ],
)
def test_the_variants_are_fits_on_the_latest_values(features, designs, monkeypatch):
    monkeypatch.setattr(closed_loop, "_MAX_SEARCH_STEPS", 320)
    series = tensors([walk(200), walk(170, seed=1)])
    variants = list(ClosedLoop(2, 4, features, 0).variants(series))
    assert len({(v.features, v.radius, v.differences, v.penalty) for v in variants}) == len(
        variants
    )
    assert [(v.features, v.radius) for v in variants[::6]] == [
        (kind, radius) for kind, radii in designs.items() for radius in radii
    ]
    refitted = variants[7].fitted([values[-160:] for values in series])
    assert_near(variants[7].weight, refitted.weight, 1e-12)


@pytest.mark.parametrize(
    ("series", "suits"),
    [
        ([walk(150)] * 20, True),
        ([walk(150)] * 21, False),
        ([walk(149)], False),
        ([1e200 * sines(30), walk(9)], True),
        ([sines(29)], False),
        ([100 * sines(100) + 0.05 * noise(100).numpy()], True),
        ([100 * sines(100) + 2 * noise(100).numpy()], False),
    ],
)
def test_it_suits_a_few_long_series_or_an_exact_one(series, suits):
    assert ClosedLoop(3, 4, None, 0).suits(tensors(series)) == suits


def test_the_context_is_forty_memories():
    assert [ClosedLoop(1, 4, None, 0, radius).context for radius in (0.9, 0.98)] == [400, 2000]
