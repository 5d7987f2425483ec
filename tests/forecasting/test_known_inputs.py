"""Inputs whose future is known: their effect, the forms they come in, and mistakes in them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import diagres
from diagres import DataWarning, Forecaster
from tests.forecasting.test_command import run
from tests.helpers import assert_near

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=105, name="date")
OFFERS = (RNG.random(105) < 0.2) | (np.arange(105) == 100)
WEEKLY = 100 + 10.0 * (np.arange(105) % 7 > 4)
SALES = WEEKLY + 40 * OFFERS + RNG.normal(0, 1, 105)
PAST = 98
TABLE = pd.DataFrame({"sales": SALES, "offer": OFFERS * 1}, DAYS)
TABLE.iloc[PAST:, 0] = np.nan


def blank():
    return Forecaster(7, 7)


@pytest.fixture(scope="module")
def model():
    return blank().fit(SALES[:PAST], OFFERS[:PAST])


@pytest.fixture(scope="module")
def expected(model):
    return model.predict(known=OFFERS[PAST:])


def test_the_effect_is_forecast_and_leaves_the_interval_narrow(model, expected):
    assert model.uses_known
    assert np.abs(expected.numpy() - (WEEKLY + 40 * OFFERS)[PAST:]).max() < 2
    lower, upper = model.interval(0.8, known=OFFERS[PAST:])
    assert ((lower < expected) & (expected < upper) & (upper - lower < 5)).all()


def test_an_effect_may_multiply():
    values = np.resize([20.0, 50, 100, 200, 100, 50, 20], 105) * np.where(OFFERS, 1.5, 1)
    assert_near(blank().fit(values[:PAST], OFFERS).predict(), values[PAST:], 1e-6)


def test_useless_inputs_change_little_and_positive_data_stays_positive(model):
    plain = (SALES - 40 * OFFERS)[:PAST]
    useless = np.random.default_rng(1).normal(size=(105, 5))
    assert (blank().fit(plain, useless).predict() - blank().fit(plain).predict()).abs().max() < 0.5
    assert (model.interval(known=[-9] * 7)[0] > 0).all()


def long_frame():
    frame = TABLE.reset_index().set_axis(["ds", "y", "offer"], axis=1)
    return pd.concat([frame.assign(unique_id=name) for name in "ab"]).sample(frac=1, random_state=0)


FORMS = {
    "with the future": lambda: (SALES[:PAST], torch.tensor(OFFERS)[:, None]),
    "shared": lambda: ([SALES[:PAST]] * 2, OFFERS.tolist()),
    "one for each": lambda: ([SALES[:PAST]] * 2, [OFFERS, 1e9 * OFFERS]),
    "by date": lambda: (TABLE["sales"].dropna(), TABLE["offer"][::-1]),
    "in a zone": lambda: (TABLE["sales"].dropna().tz_localize("Asia/Tokyo"), TABLE["offer"]),
    "a column": lambda: (TABLE, "offer"),
    "no dates": lambda: (TABLE.reset_index(drop=True), ["offer"]),
    "long": lambda: (long_frame(), "offer"),
    "stacked": lambda: (pd.concat({"a": TABLE, "b": TABLE}), "offer"),
    "words": lambda: (SALES[:PAST], np.where(OFFERS, "sale", "plain")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_forecast(form, expected):
    found = blank().fit(*FORMS[form]()).predict()
    assert_near(found, expected.expand_as(found), 1e-3)


def test_a_new_history_and_a_backtest_see_no_future(model, expected):
    assert torch.equal(model.predict(SALES[:PAST], OFFERS), expected)
    spoilt = np.r_[SALES[:PAST], np.zeros(7)]
    assert_near(model.backtest(spoilt, PAST, OFFERS)[0, 0], expected, 1e-12)


def test_the_inputs_are_saved(tmp_path):
    model = blank().fit(TABLE.assign(offer=np.where(OFFERS, "sale", None)), "offer")
    diagres.save(model, tmp_path / "model")
    for twin in (diagres.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.frame(), model.frame(), check_exact=True)
        assert (twin.frame(known=["sale"] * 7)["forecast"] > 135).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.predict(), "no '0' for 98; pass the future's"),
        (lambda model: model.predict(known=OFFERS[:6]), "each of the 7 steps ahead, got 6"),
        (lambda model: model.predict(known=np.ones((7, 2))), "must have the inputs"),
        (lambda model: model.predict(known=["a"] * 7), "must hold numbers"),
        (lambda model: model.predict(known=[np.inf] * 7), "must be finite"),
        (lambda model: model.predict(SALES), "pass those of the history"),
        (lambda _: blank().fit(SALES[:20]).predict(known=OFFERS[:7]), "had no known inputs"),
        (lambda _: blank().fit(SALES, OFFERS[1:]), "each of the 105 values.* got 104"),
        (lambda _: blank().fit(SALES, [OFFERS] * 2), "each of the 1 series"),
        (lambda _: blank().fit(TABLE, "price"), "price"),
        (lambda _: blank().fit(TABLE.drop(DAYS[101]), "offer").frame(), "'offer' for 2024-04-11"),
    ],
)
def test_mistakes_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


def test_gaps_and_unused_columns_warn():
    with pytest.warns(DataWarning, match="1 past values of known are absent"):
        blank().fit(TABLE["sales"].dropna(), TABLE["offer"].drop(DAYS[5]))
    with pytest.warns(DataWarning, match="'offer'.* are not used"):
        blank().fit(long_frame().dropna())


@pytest.mark.parametrize("column", [[], ["--column", "sales"]])
def test_the_command_takes_the_last_rows_for_the_future(column, expected, tmp_path, capsys):
    TABLE[["offer", "sales"]].to_csv(tmp_path / "in.csv")
    options = [tmp_path / "in.csv", *column, "--known", "Offer", "--output", tmp_path / "out.csv"]
    with pytest.raises(ValueError, match="2024-04-15; add rows"):
        run(*options, "--horizon", 8)
    run(*options, "--horizon", 7)
    assert_near(pd.read_csv(tmp_path / "out.csv")["sales"].to_numpy(copy=True), expected, 1e-9)
    report = capsys.readouterr().out.splitlines()
    assert "with the known inputs" in report[0]
    assert float(report[3].split()[-3]) < 2
