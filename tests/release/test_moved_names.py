"""The names in `_compat` do what they did. Each case is written as for the release."""

import copy

import torch
from diagres.models.sequences import Sequences

from diagres import ESN, DiagonalReservoir, Ridge
from diagres.models import closed_loop, fitting, streaming
from diagres.readouts.passes import Passes
from diagres.readouts.statistics import Factor, Moments
from tests.helpers import DOUBLE, assert_near, noise

X, Y = noise(2, 60, 1), noise(2, 60, 1, seed=1)


def build():
    reservoir = DiagonalReservoir(2, 6, basis="random", seed=0, **DOUBLE)
    return ESN(reservoir, 1, alpha=[0.1, 30.0], feedback=True, readout_input=True)


def test_a_fit_assembled_from_the_old_pieces():
    model, expected = build(), build().fit(X, Y, 5, validation=(Y, X))
    data, held_out = (streaming.TrainingPass.of(model, *pair, 5) for pair in [(X, Y), (Y, X)])
    model.readout.fit_statistics(
        data.summarise, data.count, torch.float64, solve=False, penalty_basis=model.penalty_basis
    )
    model.readout.resolve(held_out.summarise(Factor), model.penalty_basis)
    assert_near(model.readout.weight, expected.readout.weight, 1e-9)
    assert_near(model.readout.search[1], expected.readout.search[1], 1e-9)
    assert_near(data.final, expected(X, teacher=Y)[1], 1e-12)
    assert_near(data.final_state(), data.final, 1e-12)


def test_the_old_functions_and_methods():
    model, state = build(), torch.zeros(2, 7, **DOUBLE)
    fitting.fit(model, X, Y, 5, None, None, False, None, "sequences")
    pieces = build()
    fitting.partial_fit(pieces, X, Y, None, 5, None, False, False, None)
    fitting.solve(pieces, None, 0, None)
    expected = copy.deepcopy(model).fit(X, Y, 5).predict(X)
    assert_near(streaming.predict(pieces, Sequences("x", X, 1), None)[0].unwrap(), expected, 1e-9)
    assert_near(closed_loop.run_freely(model, X, state, None)[0], expected, 1e-9)
    next_step = build().fit(X[:, :-1], X[:, 1:])
    assert torch.equal(closed_loop.generate(next_step, X, 2), next_step.generate(X, 2))
    previous, _ = model.shift_outputs(Y, state, None)
    states = model.reservoir.run(model.drive(X, previous))
    terms = torch.cat([states, *model.direct_terms(X, previous)], -1)
    assert torch.equal(model.readout_terms(X, state, None, Y)[0], terms)


def test_the_old_summaries():
    rows, readout = noise(50, 3), Ridge(2, 1, 0.1, **DOUBLE)
    readout.fit_statistics(
        lambda kind: Passes().summarise(kind, lambda: rows.split(9)), 50, rows.dtype
    )
    assert_near(readout.statistics.gram, Moments.of(rows).gram, 1e-13)
    assert_near(readout.weight, Ridge(2, 1, 0.1).fit(rows[:, :2], rows[:, 2]).weight, 1e-12)
