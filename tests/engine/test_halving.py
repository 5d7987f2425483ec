"""The fit that halves strides, against QR on the states."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diagres
from diagres import ESN, DiagonalReservoir, Ridge
from diagres._engine import direct, halving, sequences
from diagres._engine.halving import planning
from diagres._engine.halving.memory import lags_remembered
from diagres._engine.training import training_data
from diagres.readouts import passes
from diagres.readouts.statistics import EPS, Factor
from tests.engine import plain
from tests.helpers import DOUBLE, assert_near, noise

pytestmark = pytest.mark.usefixtures("kernels_at_any_size")


@given(
    radius=st.sampled_from([0.0, 0.1, 0.6, 0.9999]),
    lengths=st.lists(st.sampled_from([0, 5, 64, 90, 301]), max_size=3),
    washout=st.sampled_from([0, 7, 100]),
    flags=st.tuples(*[st.booleans()] * 6),
)
def test_the_factor_describes_the_states(radius, lengths, washout, flags):
    bias, feedback, readout_input, readout_previous, increment, has_state = flags
    reservoir = DiagonalReservoir(
        2 + 2 * feedback, 101, spectral_radius=radius, bias=bias, seed=0, **DOUBLE
    )
    model = ESN(
        reservoir,
        2,
        feedback=feedback,
        readout_input=readout_input,
        readout_previous=readout_previous,
        increment=increment,
    )
    wiring, lengths = model._wiring, [*lengths, 5000]
    inputs, targets = ([noise(n, 2, seed=n + s) + 3 for n in lengths] for s in (0, 1))
    state = noise(len(lengths), model.state_size) if has_state else None
    data = training_data(wiring, inputs, targets, washout=washout, state=state)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "MIN_WORK", 0)
        patch.setattr(planning, "_MIN_GAIN", 0)
        patch.setattr(sequences, "BLOCK_ELEMENTS", 16_000)
        found, final = halving.summarise(halving.plan(wiring, data))
    expected, direct_final = passes.summarise(
        lambda add: direct.fold_rows(wiring, data, model.readout.in_features, add), Factor
    )
    assert found.count == expected.count
    assert_near(found.root.T @ found.root, expected.root.T @ expected.root, 1e-12)
    assert_near(found.mean, expected.mean, 1e-12)
    assert_near(final, direct_final, 1e-12)


SIGNALS = {
    "white": lambda steps: noise(steps, 1),
    "coloured": lambda steps: 50 + diagres.scan(torch.tensor([0.95], **DOUBLE), noise(steps, 1)),
    "sines": lambda steps: diagres.data.mso(steps, 3),
}


@pytest.mark.parametrize("alpha", [1e-16, 1e-9, 1.0, "auto"])
@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("radius", [0.8, 0.9])  # by the lags, and by the state
def test_as_accurate_as_qr_and_with_no_states(radius, signal, alpha, monkeypatch):
    x = SIGNALS[signal](5000)
    y = torch.cat([x.roll(30, 0), x.roll(3, 0)], 1)  # one at the edge of memory, one well inside
    reservoir = DiagonalReservoir(1, 256, spectral_radius=radius, seed=0, **DOUBLE)
    states = reservoir(x)[0][400:]
    expected = Ridge(256, 2, alpha, "qr").fit(states, y[400:])(states)
    monkeypatch.setattr(direct, "fold_rows", None)
    found = ESN(reservoir, 2, alpha=alpha).fit(x, y, 400).predict(x)[400:]
    assert_near(found - x.mean(), expected - x.mean(), 1e-8)
    errors = [(outputs - y[400:]).square().mean(0).sqrt() for outputs in (found, expected)]
    assert (errors[0] < 3 * errors[1] + 1e-13).all()


def test_pieces_of_a_smooth_series_give_the_model_of_one_fit(monkeypatch):
    monkeypatch.setattr(planning, "MIN_WORK", 0)
    monkeypatch.setattr(direct, "fold_rows", None)
    x = diagres.data.mso(6001, 4)
    reservoir = DiagonalReservoir(1, 60, spectral_radius=0.9, bias=True, seed=0, **DOUBLE)
    whole, pieces = (ESN(reservoir, 1, alpha=1e-14) for _ in range(2))
    whole.fit(x[:-1], x[1:], 400)
    state = pieces.partial_fit(x[:3333], x[1:3334], washout=400)
    pieces.partial_fit(x[3333:-1], x[3334:], state)
    assert_near(pieces.predict(x[:-1])[400:], x[401:], 1e-10)
    assert_near(pieces.predict(x)[400:], whole.predict(x)[400:], 1e-11)


@pytest.mark.parametrize("lags", [None, 16])
def test_the_digits_of_a_target_that_the_states_explain_are_kept(lags):
    model = plain.network(1, 1, radius=0.1, bias=False)
    x = 1e3 + noise(300, 1).cumsum(0)  # whose lags are far from independent
    y = x.roll(2, 0) + 1e-8 * noise(300, 1, seed=1)
    data = training_data(model._wiring, x, y, washout=20)
    plan = halving.Plan(model._wiring, data, model.reservoir._system(), 8, lags, 0)
    rows = np.c_[plain.run(model, x).columns, y][20:]
    expected = np.linalg.qr(rows - rows.mean(0), "r")
    found = np.linalg.qr(halving.summarise(plan)[0].root, "r")
    assert_near(found[-1, -1] ** 2, expected[-1, -1] ** 2, 1e-3)


def plan_for(steps, units, inputs=2, washout=0, radius=0.1, bias=False):
    """With the default radius there are 18 lags."""
    model = plain.network(inputs, units=units, radius=0.5, bias=bias)
    model.reservoir.eigenvalues *= radius / model.reservoir.eigenvalues.abs().max()
    data = training_data(model._wiring, noise(steps, inputs), noise(steps, 2), washout=washout)
    return halving.plan(model._wiring, data)


def test_strides_are_halved_when_that_saves_work(monkeypatch):
    monkeypatch.setattr(planning, "MIN_WORK", 2000 * 60**2)
    assert plan_for(2000, 60)
    assert not plan_for(1999, 60)
    monkeypatch.setattr(planning, "MIN_WORK", 0)
    assert plan_for(2000, 60, radius=1.0)
    assert not plan_for(2000, 60, radius=1.01)
    assert not plan_for(200, 60, radius=0.9)  # too few steps
    assert not plan_for(2000, 60, inputs=40)  # whose rows would be wider than the states
    assert plan_for(5000, 200, radius=0.9).stride < plan_for(50_000, 200, radius=0.9).stride


@pytest.mark.parametrize(
    ("units", "bias", "washout", "lags_and_head"),
    [
        (36, False, 0, (18, 0)),
        (35, False, 0, (None, 0)),
        (54, True, 0, (18, 18)),
        (53, True, 0, (None, 0)),
        (44, True, 10, (18, 18)),
    ],
)
def test_the_lags_are_taken_if_they_give_fewer_rows(
    units, bias, washout, lags_and_head, monkeypatch
):
    monkeypatch.setattr(planning, "MIN_WORK", 0)
    plan = plan_for(5000, units, washout=washout, bias=bias)
    assert (plan.lags, plan.head) == lags_and_head


@pytest.mark.parametrize("radius", [0.01, 0.1, 0.6, 0.99])
def test_the_last_lag_is_the_first_that_rounding_hides(radius):
    lags = lags_remembered(radius)
    assert radius ** (lags - 1) <= EPS / 8 < radius ** (lags - 2)


@pytest.mark.parametrize(("radius", "is_quick"), [(0.1, True), (0.5, False)])
def test_a_factor_from_the_lags_comes_before_a_gram_matrix(radius, is_quick, monkeypatch):
    monkeypatch.setattr(planning, "MIN_WORK", 0)
    x = noise(2, 900, 2)
    model = plain.network(units=80, radius=radius, alpha=10.0).fit(x, x)
    assert isinstance(model.readout.statistics, Factor) is is_quick
