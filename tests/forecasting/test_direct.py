"""`Direct` against explicit sums over the past and scikit-learn's ridge regression."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from diagres.forecasting._members import Direct, direct
from tests.forecasting.series import aligned, sines, tensors, walk
from tests.helpers import assert_near

SERIES = [50 + 7 * walk(60), 1e-3 * walk(41, seed=1), walk(8, seed=2), walk(7, seed=3)]


def plain_features(history, period):
    modes = [np.exp(-1 / 2**power) for power in range(10)]
    for seasons in (1, 4, 16):
        harmonics = range(1, min(24, period // 2) + 1)
        modes += [np.exp((2j * np.pi * k - 1 / seasons) / period) for k in harmonics]
    modes = np.array(modes, complex)
    states = (history - history[-1])[::-1] @ modes ** np.arange(len(history))[:, None]
    states *= np.sqrt(1 - np.abs(modes) ** 2)
    return np.concatenate([states.real, states.imag])


def plain_forecast(series, history, period, penalty, stride=1):
    """Three steps ahead, so a series needs 8 values to take part."""
    features = []
    targets = []
    for values in [(v - v.mean()) / v.std(ddof=1) for v in series if len(v) >= 8]:
        for last in range(len(values) // 5, len(values) - 3, stride):
            features.append(plain_features(values[: last + 1], period))
            targets.append(values[last + 1 : last + 4] - values[last])
    ridge = Ridge(penalty * len(features), fit_intercept=False).fit(features, targets)
    return history[-1] + ridge.predict([plain_features(history, period)])[0]


@pytest.mark.parametrize("period", [1, 6, 53])
def test_the_forecast_is_a_ridge_regression_on_sums_of_the_past(period):
    histories = [walk(30, seed=4), 100 + walk(12, seed=5)]
    found = Direct(3, period, 0.02).fitted(tensors(SERIES)).forecast(aligned(histories))
    for future, history in zip(found, histories, strict=True):
        assert_near(future, plain_forecast(SERIES, history, period, 0.02), 1e-9)


def test_too_much_data_is_cut_and_thinned(monkeypatch):
    monkeypatch.setattr(direct, "_MAX_STEPS", 50)
    monkeypatch.setattr(direct, "_MAX_TARGETS", 140)  # of 3 × 99, so every third origin is kept
    found = Direct(3, 6).fitted(tensors(SERIES)).forecast(aligned(SERIES[1:2]))[0]
    expected = plain_forecast([values[-50:] for values in SERIES], SERIES[1], 6, 0.1, stride=3)
    assert_near(found, expected, 1e-9)


def test_each_variant_is_the_fit_with_its_penalty():
    variants = list(Direct(3, 6).variants(tensors(SERIES)))
    assert [variant.penalty for variant in variants] == [3, 1, 0.3, 0.1, 0.03, 0.01, 0.001]
    for variant in variants:
        assert_near(variant.fitted(tensors(SERIES)).weight, variant.weight, 0)


def test_any_level_and_units_will_do():
    values = sines(200)
    expected = Direct(3, 6).fitted(tensors([values])).forecast(aligned([values]))
    model = Direct(3, 6).fitted(tensors([1e200 * (values + 3)]))
    assert_near(model.forecast(aligned([100 - 7 * values])), 100 - 7 * expected, 1e-9)


@pytest.mark.parametrize(("horizon", "period", "needed"), [(5, 7, 150), (60, 7, 180), (5, 50, 200)])
def test_the_longest_series_must_be_long_enough(horizon, period, needed):
    model = Direct(horizon, period)
    assert model.suits(tensors([walk(5), walk(needed)]))
    assert not model.suits(tensors([walk(needed - 1)] * 3))


def test_the_context_covers_the_slowest_mode():
    assert [Direct(1, period).context for period in (24, 168)] == [4096, 64 * 168]
