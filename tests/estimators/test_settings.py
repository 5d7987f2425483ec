"""What `ESNRegressor` chooses for itself, and what it does with settings that are given."""

import pickle

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.linear_model import Ridge

import diagres
from diagres.analysis import nrmse
from diagres.estimators import ESNRegressor
from diagres.estimators._series import Series
from diagres.features import Mixed
from tests.helpers import DOUBLE, assert_near, noise

HELD = noise(120, 1).numpy().repeat(20, 0)


def lag(values, steps):
    return lfilter([1 / steps], [1, 1 / steps - 1], values, axis=0)


def fitted_and_error(x, y, **options):
    split = 4 * len(x) // 5
    model = ESNRegressor(random_state=0, **options).fit(x[:split], y[:split])
    return model, nrmse(model.predict(x[split:], prefix=x[:split]), y[split:])


def test_a_free_run_holds_where_the_one_step_choice_blows_up():
    orbit = diagres.data.thomas(1800).numpy()
    past, future = orbit[:1500], orbit[1500:]
    for_one_step = ESNRegressor(100, 0.5, np.logspace(-20, 0, 11), random_state=0)
    with pytest.warns(diagres.DivergenceWarning):
        for_one_step.fit(past[:-1], past[1:]).generate(past, 300)
    model = ESNRegressor(100, random_state=0).fit(past[:-1], past[1:])
    run = model.generate(past, 1000)
    assert nrmse(run[:30], future[:30]) < 0.2
    assert np.abs(run).max() < 1.2 * np.abs(orbit).max()


def test_a_slow_system_gets_a_leak_and_a_washout_to_match():
    model, error = fitted_and_error(HELD, lag(HELD, 100), units=40)
    assert (model.leak_rate_ < 0.1, model.washout_, error < 0.02) == (True, 192, True)
    assert fitted_and_error(HELD, lag(HELD, 100), units=40, leak_rate=1, depth=1)[1] > 0.2


def test_a_filter_after_the_nonlinearity_gets_a_cascade():
    target = lag(np.tanh(2 * lag(HELD, 4)), 20)
    model, error = fitted_and_error(HELD, target, units=60)
    assert model.depth_ == 2
    assert error < fitted_and_error(HELD, target, units=60, depth=1)[1] / 2


def test_chosen_settings_can_be_passed_back():
    x = noise(700, 1).numpy()
    y = np.roll(x, 20)
    model, error = fitted_and_error(x, y, units=50)
    assert model.gain_ != 0.5
    assert fitted_and_error(x, y, units=50, spectral_radius=model.spectral_radius_)[1] == error
    names = ["spectral_radius", "alpha", "washout", "gain", "leak_rate", "depth"]
    chosen = {name: getattr(model, name + "_") for name in names}
    assert fitted_and_error(x, y, units=50, **chosen)[1] == pytest.approx(error)


def test_a_given_radius_and_alpha_are_a_plain_ridge_on_the_released_reservoir():
    """The targets are the next inputs, which must not start a search."""
    orbit = diagres.data.lorenz(301).numpy()
    model = ESNRegressor(20, 0.8, 1e-3, 10, random_state=3).fit(orbit[:-1], orbit[1:])
    x = torch.from_numpy((orbit[:-1] - orbit[:-1].mean(0)) / orbit[:-1].std(0))
    options = {"spectral_radius": 0.8, "input_scaling": 3**-0.5, "seed": 3, **DOUBLE}
    states, _ = diagres.DiagonalReservoir(3, 20, **options)(x)
    columns = torch.cat([Mixed(20, 0.5, seed=3, **DOUBLE)(states), x], 1)[10:]
    expected = Ridge(1e-3).fit(columns, orbit[11:]).predict(columns)
    assert_near(model.model_.predict(orbit[:-1])[10:], expected, 1e-8)


def test_a_pickle_from_before_the_new_arguments_works():
    model = ESNRegressor(6, 0.5, 1.0, follows_training=True).fit(HELD[:50], HELD[:50])
    expected = model.predict(HELD[50:90])
    for name in ("gain", "leak_rate", "depth"):
        delattr(model, name)
    model._final = model._final[0]
    old = pickle.loads(pickle.dumps(model))
    assert_near(old.predict(HELD[50:90]), expected, 0)
    assert clone(old).gain == "auto"


@pytest.mark.parametrize("name", ["gain", "leak_rate", "depth"])
def test_a_setting_of_zero_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        ESNRegressor(**{name: 0}).fit(HELD[:50], HELD[:50])


@pytest.mark.parametrize(("ahead", "level"), [(0, 0), (1, 0), (2, 0), (1, 1e-3), (1, 0.1)])
def test_only_the_very_next_input_counts_as_one(ahead, level):
    wave = np.sin(0.05 * np.arange(202))[:, None]
    inputs = np.c_[wave[:200] + level * noise(200, 1).numpy(), HELD[:200]]
    series = Series([inputs], [wave[ahead : 200 + ahead]])
    assert series.predicts_next_input() == (ahead == 1 and level < 0.01)
