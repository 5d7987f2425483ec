"""`Pooled` against a description of one history at a time, and against SciPy's optimiser."""

import numpy as np
import pytest
import torch
from scipy import linalg, optimize

from diagres.forecasting._members import Pooled, pooled
from diagres.forecasting._members.pooled_features import Moments, describe
from tests.forecasting.series import aligned, differences, fading_mean, seasonal, tensors, walk
from tests.helpers import assert_near, noise


def plain_description(values, period, is_log):
    """The states, gates and scale at the end of one history."""
    steps = np.diff(values)
    floor = 1e-4 if is_log else 1e-4 * np.abs(values).mean() + 1e-12
    scale = max(np.abs(differences(values, period)).mean() + floor, 0.3 * np.abs(steps).mean())

    def usual_step(index, mode):
        return fading_mean(steps[index % period : index + 1 : period], mode)

    states = [values[-1] - fading_mean(values, mode) for mode in (0.3, 0.5, 0.7, 0.8, 0.9, 0.95)]
    states += [0.3 * (values[-1] - values.mean()), period * steps.mean()]
    for count in range(1, period + 1):
        latest = range(len(steps) - count, len(steps))
        for mode in (0, 0.6, 0.9) if period > 1 else (0,):
            states.append(sum(usual_step(index, mode) for index in latest))

    errors = [differences(values, lag) for lag in (1, 2, 3)]
    errors.append([steps[t] - fading_mean(steps[:t], 0.9) for t in range(1, len(steps))])
    errors.append(differences(steps, period))
    if period > 1:
        errors.append([steps[t] - usual_step(t - period, 0.9) for t in range(period, len(steps))])
        errors.append(differences(values, 2 * period))
        errors.append(differences(differences(values, period), period))
    sizes = [fading_mean(np.abs(error), 0.98) + floor for error in errors]
    gates = [size / scale for size in sizes]
    gates.append((fading_mean(np.abs(steps), 0.7) + floor) / sizes[0])
    gates.append(scale if is_log else scale / (fading_mean(np.abs(values), 0.9) + floor))
    gates.append(len(values))
    return np.clip(np.array(states) / scale, -10, 10), np.nan_to_num(np.log(gates)), scale


def plain_shift(values):
    return 0 if values.min() > 0 else 0.1 * np.abs(values).mean() - values.min() + 1e-12


def plain_features(states, gates, centre, mixing):
    return np.outer([*states, 1], [3, *np.tanh((gates - centre) @ mixing / 2)]).ravel()


def plain_robust_ridge(features, targets, shares):
    """Ten heavy-ball steps for one column of targets."""
    curvature = features.T @ np.diag(shares) @ features + 0.03 * np.eye(features.shape[1])
    is_known = np.isfinite(targets)
    previous = weight = np.zeros(features.shape[1])
    for _ in range(10):
        errors = features[is_known] @ weight - targets[is_known]
        slopes = shares[is_known] * errors / np.hypot(errors, 0.25) / 2
        step = np.linalg.solve(curvature, slopes @ features[is_known] + 0.03 * weight)
        previous, weight = weight, weight - step + (weight - previous) / 2
    return weight


def plain_fit(series, period, is_log, rng):
    """The centre, mixing and weights for two steps ahead, from at most 9 origins in each series."""
    described = []
    targets = []
    shares = []
    for values in series:
        values = np.log(values + plain_shift(values)) if is_log else values
        lasts = range(max(period + 2, 4), len(values) - 1)[-9:]
        for last in lasts:
            states, gates, scale = plain_description(values[: last + 1], period, is_log)
            described.append((states, gates))
            targets.append((np.append(values, np.nan)[last + 1 : last + 3] - values[last]) / scale)
            shares.append(1 / len(lasts) / len(series))
    gates = np.array([gates for _, gates in described])
    covariance = np.cov(gates.T)
    covariance += 0.02 * covariance.diagonal().mean() * np.eye(len(covariance))
    rotation = np.linalg.qr(rng.standard_normal(covariance.shape)).Q
    mixing = np.linalg.solve(linalg.sqrtm(covariance), rotation)
    features = np.array([plain_features(*pair, gates.mean(0), mixing) for pair in described])
    weights = [plain_robust_ridge(features, y, np.array(shares)) for y in np.transpose(targets)]
    return gates.mean(0), mixing, np.transpose(weights)


@pytest.mark.parametrize("is_log", [False, True])
@pytest.mark.parametrize("period", [1, 4])
def test_a_moment_is_described_by_its_past_alone(period, is_log):
    spike = np.append(0.01 * walk(39), 50)
    series = [walk(25), np.resize([1.0, 5, 2, 7], 30) + 0.01 * walk(30), spike, np.zeros(12)]
    rows = [0, 0, 1, 2, 3]
    cuts = [0, 18, 2, 0, 0]  # how many values come after the moment
    moments = Moments(torch.tensor(rows), 39 - torch.tensor(cuts))
    found = describe(aligned(series), moments, period, is_log)
    for index, (row, cut) in enumerate(zip(rows, cuts, strict=True)):
        expected = plain_description(series[row][: len(series[row]) - cut], period, is_log)
        for part, expected_part in zip(found, expected, strict=True):
            np.testing.assert_allclose(part[index], expected_part, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("period", [1, 3])
def test_the_fit_and_the_forecast_are_those_of_plain_loops(period, monkeypatch):
    monkeypatch.setattr(pooled, "_ORIGINS_PER_SERIES", 9)
    series = [*seasonal(2, 22, period), walk(17) - 2, walk(10, seed=1)]
    series = [1.5 * values / np.abs(values).max() for values in series]
    model = Pooled(2, period, seed=5).fitted(tensors([4 * values for values in series]))

    rng = np.random.default_rng(5)
    rng.permutation(sum(min(9, len(values) - 1 - max(period + 2, 4)) for values in series))
    expected = np.zeros((len(series), 2))
    for index, is_log in enumerate([True, False]):
        centre, mixing, weight = plain_fit(series, period, is_log, rng)
        assert_near(model.centre[index], centre, 1e-9)
        assert_near(model.mixing[index], mixing, 1e-9)
        assert_near(model.weight[index], weight, 1e-8)
        for total, values in zip(expected, series, strict=True):
            view = np.log(values + plain_shift(values)) if is_log else values
            states, gates, scale = plain_description(view, period, is_log)
            future = view[-1] + scale * plain_features(states, gates, centre, mixing) @ weight
            total += (np.exp(future) - plain_shift(values) if is_log else future) / 2
    assert_near(model.forecast(aligned(series)), expected, 1e-8)

    warm_up = max(period + 2, 4)
    short = model.forecast(aligned([walk(warm_up), walk(warm_up + 1), np.zeros(9)]))
    assert short.isnan().all(1).tolist() == [True, False, False]
    assert short[2].abs().max() < 1e-9


def test_the_readout_nearly_minimises_a_loss_that_ignores_outliers():
    features = noise(200, 3)
    targets = features @ noise(3, 1, seed=1) + 0.5 * noise(200, 1, seed=2)
    targets[::20] += 1000
    shares = torch.full((200, 1), 1 / 200, dtype=torch.float64)

    def loss(weight):
        errors = targets[:, 0].numpy() - features.numpy() @ weight
        return np.hypot(errors, 0.25).mean() / 2 + 0.03 * weight @ weight / 2

    best = optimize.minimize(loss, np.zeros(3)).x
    assert_near(pooled._robust_ridge(features, targets, shares)[:, 0], best, 0.03)


@pytest.mark.parametrize(
    ("horizon", "period", "lengths", "suits"),
    [
        (5, 4, [27] * 100, True),  # 20 origins each, after 6 steps of warm-up and before the last
        (5, 4, [27] * 99 + [26, 3], False),
        (5, 1, [25] * 100, True),
        (20, 4, [27] * 100, True),
        (21, 4, [27] * 100, False),
        (5, 4, [900] * 19, False),  # no series counts for more than 100
        (64, 24, [900] * 20, True),
        (65, 24, [900] * 20, False),
        (64, 25, [900] * 20, False),
    ],
)
def test_it_needs_many_origins_and_a_small_problem(horizon, period, lengths, suits):
    assert Pooled(horizon, period, 0).suits([torch.zeros(steps) for steps in lengths]) == suits
