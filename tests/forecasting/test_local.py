"""`Local` against the same method written as loops over one series, and against known answers."""

import numpy as np
import pytest
from statsmodels.tsa.seasonal import seasonal_decompose

from diagres.forecasting._members import Local
from tests.forecasting.series import aligned, fading_mean, seasonal, walk
from tests.helpers import assert_near

MODES = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95]


def plain_season(values, period):
    """The offset of each phase, where the phase of step t is t % period."""
    if period == 1 or len(values) <= 2 * period:
        return np.zeros(period)
    detrended = values - seasonal_decompose(values, period=period).trend
    times = np.flatnonzero(np.isfinite(detrended))
    detrended = detrended[times]
    weights = 0.9 ** (-times / period)
    phases = [times % period == phase for phase in range(period)]
    offsets = np.array([np.average(detrended[at], weights=weights[at]) for at in phases])
    offsets -= offsets.mean()
    variance = np.average((detrended - offsets[times % period]) ** 2, weights=weights)
    variance *= len(times) / (len(times) - period)
    noise = np.mean([variance * np.sum((weights[at] / weights[at].sum()) ** 2) for at in phases])
    return offsets * max(0, 1 - noise / offsets.var(ddof=1))


def plain_level_forecast(values, horizon):
    steps = len(values)
    means = np.array([[fading_mean(values[: t + 1], m) for m in MODES] for t in range(steps)])
    variances = np.mean((values[1:, None] - means[:-1]) ** 2, 0)
    level = np.average(means, 1, (variances / variances.min()) ** (-steps / 4))
    deviation = variances.min() ** 0.5
    gaps = (means[:, [0, 5, 8, 11]] - level[:, None]) / deviation
    features = np.column_stack([gaps, np.ones(steps)])
    future = []
    for ahead in range(1, horizon + 1):
        origins = np.arange(2, steps - ahead)
        x = features[origins]
        y = values[origins + ahead] - level[origins]
        weights = np.linalg.solve(x.T @ x + 10 * steps * np.eye(5), x.T @ y)
        future.append(level[-1] + features[-1] @ weights)
    return np.array(future)


def plain_forecast(values, horizon, period):
    steps = len(values)
    time = np.arange(steps + horizon)
    if values.min() > 0:
        factors = np.exp(plain_season(np.log(values), period))[time % period]
        return plain_forecast_with_trend(values / factors[:steps], horizon) * factors[steps:]
    offsets = plain_season(values, period)[time % period]
    return plain_forecast_with_trend(values - offsets[:steps], horizon) + offsets[steps:]


def plain_forecast_with_trend(values, horizon):
    steps = len(values)
    line = np.polyfit(np.arange(steps), values, 1)[0] / 2 * np.arange(steps + horizon)
    return plain_level_forecast(values - line[:steps], horizon) + line[steps:]


@pytest.mark.parametrize("period", [1, 4, 7])
def test_each_row_is_forecast_as_a_plain_loop_would(period):
    positive = seasonal(4, 45, period)
    signed = walk(38) + 5 * np.resize(walk(period, seed=1), 38)
    series = [
        positive[0],
        signed - signed.mean(),
        walk(30, seed=2) - 9,  # its season is noise, and is shrunk
        positive[1, : 2 * period + 2],
        positive[2, : max(3, 2 * period)],  # too short for a season
        positive[3, :4],
    ]
    for found, values in zip(Local(9, period).forecast(aligned(series)), series, strict=True):
        assert_near(found, plain_forecast(values, 9, period), 1e-9)


@pytest.mark.parametrize("steps", [3, 4, 9])
def test_a_horizon_may_exceed_the_history(steps):
    values = seasonal(1, steps)[0]
    assert_near(Local(12, 4).forecast(aligned([values]))[0], plain_forecast(values, 12, 4), 1e-9)


@pytest.mark.parametrize("shape", [[3.0, 9, 4, 1], [-2.0, 5, 0]])
def test_an_exact_season_is_repeated(shape):
    values = np.resize(shape, 30)
    assert_near(Local(7, len(shape)).forecast(aligned([values[:23]]))[0], values[23:], 1e-12)


def test_one_value_is_repeated():
    assert Local(2, 1).forecast(aligned([[5.0], [1.0, 1.0]])).tolist() == [[5, 5], [1, 1]]


def test_a_long_period_gets_eight_seasons_of_context():
    assert [Local(1, period).context for period in (12, 168)] == [400, 1344]
