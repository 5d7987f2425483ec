"""`Forecaster` as a whole: properties that hold for every kind of member, and real forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from statsmodels.datasets import co2 as mauna_loa

import diagres
from diagres import Forecaster, analysis
from tests.forecasting.series import seasonal
from tests.helpers import assert_near, noise


@pytest.fixture(scope="module")
def models():
    """A forecaster for each kind of member, and its data."""
    waves = diagres.data.mso(500, 3)[:, 0].numpy()
    hourly = np.sin(np.arange(900) * np.pi / 12) + 0.3 * noise(2, 900).numpy().cumsum(1) / 5
    hourly += 0.5 * pd.DataFrame(noise(900, 2, seed=1).numpy()).rolling(6, 1).sum().to_numpy().T
    data = {
        "Local": seasonal(1, 40),
        "Pooled": seasonal(120, 48),
        "Direct": hourly,
        "ClosedLoop": waves[None],
    }
    data["Direct"] = data["Direct"].repeat(11, 0)  # too many series for the closed loop
    fitted = {kind: Forecaster(6, units=30).fit(list(own)) for kind, own in data.items()}
    return {kind: (fitted[kind], own[:2]) for kind, own in data.items()}


each_kind = pytest.mark.parametrize("kind", ["Local", "Pooled", "Direct", "ClosedLoop"])


@each_kind
def test_a_backtest_sees_no_future(models, kind):
    model, data = models[kind]
    assert kind in model.members
    start, changed = data.shape[1] - 12, data.copy()
    changed[:, start + 3 :] = -1e6
    found = model.backtest(list(data), start)
    assert found.shape == (len(data), 7, 6)
    assert_near(model.backtest(list(changed), start)[:, :4], found[:, :4], 1e-12)
    for origin in (0, 6):
        assert_near(model.predict(list(data[:, : start + origin])), found[:, origin], 1e-8)


@each_kind
def test_a_series_is_forecast_alike_in_any_company(models, kind):
    model, data = models[kind]
    series = [data[0], data[-1, :-7], data[0, :-3]]
    alone = torch.stack([torch.stack(model.interval(0.8, values)) for values in series], 1)
    assert_near(torch.stack(model.interval(0.8, series[::-1])).flip(1), alone, 1e-8)


@pytest.mark.parametrize("kind", ["Local", "Pooled", "Direct"])
@pytest.mark.parametrize("unit", [3e-200, 7e200])
def test_a_new_history_may_have_other_units(models, kind, unit):
    model, data = models[kind]
    found = torch.stack(model.interval(0.8, list(unit * data))) / unit
    assert_near(found, torch.stack(model.interval(0.8, list(data))), 1e-9)


def test_the_order_of_the_series_does_not_change_the_fit(models):
    model, _ = models["Pooled"]
    backwards = Forecaster(6, units=30).fit(list(seasonal(120, 48)[::-1].copy()))
    assert_near(torch.stack(backwards.interval()).flip(1), torch.stack(model.interval()), 1e-8)


@each_kind
def test_saved_forecasters_are_whole(models, kind, tmp_path):
    model, _ = models[kind]
    diagres.save(model, tmp_path / "model")
    for twin in (diagres.load(tmp_path / "model").float(), pickle.loads(pickle.dumps(model))):
        assert all(map(torch.equal, twin.interval(0.9), model.interval(0.9)))


def test_many_series_beat_seasonal_naive_and_intervals_cover():
    data = seasonal(300, 56, seed=1)
    past, future = list(data[:, :48]), torch.tensor(data[:, 48:])
    model = Forecaster(8).fit(past)
    naive = torch.tensor(np.tile(data[:, 44:48], 2))
    assert model.period == 4
    assert (model.predict() / future).log().abs().mean() < 0.8 * (naive / future).log().abs().mean()
    for level in (0.5, 0.8, 0.95):
        lower, upper = model.interval(level)
        assert ((lower <= future) & (future <= upper)).double().mean() == pytest.approx(
            level, abs=0.06
        )


def test_co2_with_its_dates():
    co2 = mauna_loa.load_pandas().data["co2"].resample("MS").mean().interpolate()
    model = Forecaster(24, units=30).fit(co2[:-24].sample(frac=1, random_state=0))
    table = model.frame()
    assert (model.period, list(table.index)) == (12, list(co2.index[-24:]))
    naive = np.tile(co2[-36:-24], 2)
    assert (table["forecast"] - co2[-24:]).abs().mean() < (naive - co2[-24:]).abs().mean()
    assert len(model.plot().collections) == 1
    pyplot.close()


def test_five_sines():
    series = diagres.data.mso(1100, 5)[:, 0]
    assert (
        analysis.nrmse(Forecaster(100, units=60).fit(series[:1000]).predict(), series[1000:]) < 1e-3
    )


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_short_falling_series_stay_positive_at_any_scale(scale):
    series = np.array([70.0, 58, 51, 38, 31, 19, 9])
    model = Forecaster(10).fit(scale * series)
    assert_near(model.predict() / scale, Forecaster(10).fit(series).predict(), 1e-9)
    lower, upper = model.interval()
    assert ((lower > 0) & (lower <= model.predict()) & (model.predict() < upper)).all()


@pytest.mark.parametrize("value", [0.0, -3.0])
@pytest.mark.parametrize("steps", [3, 200])
def test_constant_series(value, steps):
    model = Forecaster(5, units=10).fit([value] * steps)
    assert [own.tolist() for own in (model.predict(), *model.interval())] == [[value] * 5] * 3


def test_memory_is_checked_for_every_forecast_that_is_asked_for(monkeypatch):
    sizes = []
    monkeypatch.setattr(
        diagres._checks, "fits_in_memory", lambda what, size, *_, **__: sizes.append(size)
    )
    Forecaster(5).fit([np.ones(3)] * 3).backtest([np.ones(13)] * 2, 2)
    assert sizes == [8 * 5 * 3, 8 * 5 * 2 * 7]


def test_impossible_requests_are_refused():
    with pytest.raises(diagres.TooLargeError, match=r"need 24,000\.0 GB"):
        Forecaster(10**12).fit([np.ones(3)] * 3)
    model = Forecaster(5).fit([1.0, 2, 3])
    with pytest.raises(ValueError, match="one length, got 3 to 4"):
        model.backtest([np.ones(3), np.ones(4)], 2)
    with pytest.raises(ValueError, match="must leave 5 of the 6 steps"):
        model.backtest(np.ones(6), 2)
