"""The fit from the lags of the input, and the Gram matrix's gamble, against QR on the states."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diagres
from diagres import ESN, DiagonalReservoir, Ridge
from diagres._engine import direct, lagged, sequences
from diagres._engine.training import training_data
from diagres.readouts import passes, policy
from diagres.readouts.statistics import Factor
from tests.helpers import DOUBLE, assert_near, noise

pytestmark = pytest.mark.usefixtures("kernels_at_any_size")


@given(
    radius=st.sampled_from([0.0, 0.3, 0.6]),
    lengths=st.lists(st.sampled_from([0, 5, 90, 300]), max_size=3),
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
    wiring, lengths = model._wiring, [*lengths, 2500]
    inputs, targets = ([noise(n, 2, seed=n + s) + 3 for n in lengths] for s in (0, 1))
    state = noise(len(lengths), model.state_size) if has_state else None
    data = training_data(wiring, inputs, targets, washout=washout, state=state)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lagged, "MIN_WORK", 0)
        patch.setattr(sequences, "BLOCK_ELEMENTS", 1)
        found, final = lagged.summarise(lagged.plan(wiring, data))
    expected, direct_final = passes.summarise(
        lambda add: direct.fold_rows(wiring, data, model.readout.in_features, add), Factor
    )
    assert found.count == expected.count
    assert_near(found.root.T @ found.root, expected.root.T @ expected.root, 1e-12)
    assert_near(found.mean, expected.mean, 1e-12)
    assert_near(final, direct_final, 1e-13)


def coloured(steps):
    return diagres.scan(torch.tensor([0.95], **DOUBLE), noise(steps, 1))


@pytest.mark.parametrize("alpha", [1e-16, 1e-9, 1.0, "auto"])
@pytest.mark.parametrize(("mean", "signal"), [(0, lambda n: noise(n, 1)), (50, coloured)])
def test_as_accurate_as_qr_and_with_no_states(mean, signal, alpha, monkeypatch):
    x = mean + signal(5000)
    y = torch.cat([x.roll(30, 0), x.roll(3, 0)], 1)  # one at the edge of memory, one well inside
    reservoir = DiagonalReservoir(1, 256, spectral_radius=0.8, seed=0, **DOUBLE)
    states = reservoir(x)[0][200:]
    expected = Ridge(256, 2, alpha, "qr").fit(states, y[200:])(states)
    monkeypatch.setattr(direct, "fold_rows", None)
    found = ESN(reservoir, 2, alpha=alpha).fit(x, y, 200).predict(x)[200:]
    assert_near(found - mean, expected - mean, 1e-8)
    errors = [(outputs - y[200:]).square().mean(0).sqrt() for outputs in (found, expected)]
    assert (errors[0] < 3 * errors[1] + 1e-13).all()


def test_noise_free_sines_fall_back_to_the_states():
    series = diagres.data.mso(5001, 3)
    model = ESN(DiagonalReservoir(1, 256, spectral_radius=0.8, seed=0, **DOUBLE), 1)
    plan = lagged.plan(model._wiring, training_data(model._wiring, series, series, washout=200))
    assert lagged.summarise(plan) is None
    assert_near(
        model.fit(series[:-1], series[1:], 200).predict(series[:-1])[200:], series[201:], 1e-12
    )


@pytest.mark.parametrize(("scatter", "solver"), [(0.1, "cholesky"), (0.0, "qr")])
def test_a_slow_search_keeps_the_gram_matrix_only_if_it_resolves_the_choice(
    scatter, solver, monkeypatch
):
    monkeypatch.setattr(policy, "_SLOW_QR", 0)
    for x in (noise(2000, 30), noise(2000, 30) * torch.logspace(0, -9, 30)):
        y = x @ noise(30, 1) + scatter * noise(2000, 1, seed=1)
        found, expected = (Ridge(30, 1, solver=name).fit(x, y) for name in ("auto", "qr"))
        assert found.selected_solver == solver
        assert found.selected_alpha == pytest.approx(expected.selected_alpha)
        assert_near(found(x), expected(x), 1e-9)
