"""Trial runs against `generate`, and the fit that they choose against `fit`."""

import copy

import numpy as np
import pytest
import torch

import diagres
from diagres import ESN, CascadeReservoir, DenseReservoir, DiagonalReservoir
from diagres._engine.free_run_choice import Trial
from diagres._engine.training import training_data
from diagres._engine.trial_runs import Readouts
from tests.helpers import DOUBLE, assert_near, noise

OPTIONS = {"seed": 0, "spectral_radius": 0.5, "input_scaling": 0.3, **DOUBLE}
ORBIT = diagres.data.lorenz(701) / 10
WAVE = torch.sin(0.3 * torch.arange(301.0, **DOUBLE))[:, None]
MODELS = {
    "mixed": lambda: ESN(DiagonalReservoir(3, 30, **OPTIONS), 3, "mixed", standardize=True),
    "increment": lambda: ESN(CascadeReservoir(3, 30, 2, **OPTIONS), 3, increment=True),
    "feedback": lambda: ESN(DiagonalReservoir(6, 30, **OPTIONS), 3, "tanh", feedback=True),
    "known": lambda: ESN(DiagonalReservoir(3, 30, **OPTIONS), 2, "mixed", standardize=True),
}


def thomas_model(radius, alpha="auto"):
    reservoir = DiagonalReservoir(3, 100, spectral_radius=radius, seed=0, **DOUBLE)
    return ESN(reservoir, 3, "mixed", alpha, readout_input=True, standardize=True)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::diagres.DivergenceWarning")
def test_valid_steps_are_those_of_generate(name):
    model = MODELS[name]()
    width = model.output_size
    inputs, targets = ORBIT[:-1], ORBIT[1:, :width]
    weights, biases, expected = [], [], []
    for alpha in (10.0, 1e-6, 0.1):
        model.readout.alpha = alpha
        model.fit(inputs, targets, 20)
        weights.append(model.readout.weight)
        biases.append(model.readout.bias)
        counts = []
        for start in (500, 550, 600):
            known = ORBIT[: start + 101, width:] if width < 3 else None
            run = model.generate(ORBIT[: start + 1, :width], 100, known=known)
            misses = (run - targets[start : start + 100]) / targets.std(0, correction=0)
            errors = misses.square().mean(1).sqrt()
            valid = int((errors < 0.4).cumprod(0).sum())
            counts.append(valid + (25 * float((0.4 / errors[-1]).log10()) if valid == 100 else 0))
        expected.append(np.mean(counts))
    data = training_data(model._wiring, inputs, targets, washout=20)
    runner = Trial(model._network, data).runner
    starts = runner.starts(torch.tensor([500]), 3, 100)
    found = runner.valid_steps(Readouts(torch.stack(weights), torch.stack(biases)), starts)
    assert len(set(expected)) == 3
    assert_near(found, np.array(expected), 1e-6)


def test_starts_lie_inside_ragged_sequences_with_their_own_states():
    model = MODELS["mixed"]()
    model.standardize = False
    pieces = ORBIT.split([300, 12, 389])
    inputs, targets = [p[:-1] for p in pieces], [p[1:] for p in pieces]
    data = training_data(model._wiring, inputs, targets, washout=10)
    starts = Trial(model._network, data).runner.starts(torch.full((3,), 10), 7, 50)
    assert len(starts.states) == 7
    for state, window, _ in zip(*starts, strict=True):
        time = int((window[0] == ORBIT).all(1).nonzero())
        first = 0 if time < 300 else 312
        assert time >= first + 10
        assert window.equal(ORBIT[time : time + 50])
        assert_near(state, model.reservoir(ORBIT[first:time])[1], 1e-12)


def test_the_alpha_and_the_reservoir_are_chosen_to_last():
    orbit = diagres.data.thomas(1600)
    past, future = orbit[:1500], orbit[1500:]
    with pytest.warns(diagres.DivergenceWarning):
        thomas_model(0.5).fit(past[:-1], past[1:], 100).generate(past, 500)
    model = thomas_model(0.5).fit_closed_loop(past[:-1], past[1:], 100)
    assert model.generate(past, 500).abs().max() < 1.2 * orbit.abs().max()

    memoryless = thomas_model(0.0).reservoir
    model = thomas_model(0.9).fit_closed_loop(past[:-1], past[1:], 100, reservoirs=[memoryless])
    assert model.reservoir is memoryless
    assert diagres.analysis.nrmse(model.generate(past, 60), future[:60]) < 0.2


@pytest.mark.parametrize(
    ("build", "has_input"),
    [
        (lambda: ESN(DenseReservoir(1, 9, **OPTIONS), 1, alpha=[1e-3, 9]).diagonalize(), True),
        (lambda: ESN(DiagonalReservoir(1, 9, seed=0), 1, alpha=[1e-2, 9], standardize=True), True),
        (lambda: ESN(DiagonalReservoir(1, 9, **OPTIONS), 1, alpha=[1e-3, 9], feedback=True), False),
    ],
)
def test_the_result_is_the_plain_fit_at_the_chosen_alpha(build, has_input):
    inputs = WAVE[:-1] if has_input else WAVE[:-1, :0]
    model = build()
    twin = copy.deepcopy(model)
    model.fit_closed_loop(inputs, WAVE[1:], 50)
    assert model.readout.selected_alpha < 1
    twin.readout.alpha = model.readout.selected_alpha
    tolerance = 1e-8 if model.reservoir.dtype == torch.float64 else 1e-3
    assert_near(model.readout.weight, twin.fit(inputs, WAVE[1:], 50).readout.weight, tolerance)
    assert model.readout.statistics.count == 250


def test_a_fit_with_no_stable_setting_says_so():
    orbit = diagres.data.thomas(600)
    with pytest.warns(diagres.DivergenceWarning, match="every setting"):
        model = thomas_model(0.5, 1e-20).fit_closed_loop(orbit[:-1], orbit[1:], 50)
    assert model.readout.selected_alpha == 1e-20


def test_a_refused_fit_changes_nothing():
    model = MODELS["mixed"]().fit(ORBIT[:-1], ORBIT[1:])
    expected = model.predict(ORBIT)
    with pytest.raises(ValueError, match="the next inputs"):
        model.fit_closed_loop(ORBIT, noise(701, 3))
    with pytest.raises(ValueError, match="hidden_size, 30, got 8"):
        model.fit_closed_loop(ORBIT[:-1], ORBIT[1:], reservoirs=[DiagonalReservoir(3, 8)])
    with pytest.raises(ValueError, match="two steps with a target"):
        model.fit_closed_loop(ORBIT[:-1], ORBIT[1:], 699)
    assert model.predict(ORBIT).equal(expected)
