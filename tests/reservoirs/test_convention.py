"""What every reservoir promises."""

import pytest
import torch

import diagres
from diagres import baselines
from tests.helpers import DOUBLE, assert_near, noise

RESERVOIRS = {
    "diagonal": lambda **kw: diagres.DiagonalReservoir(2, 13, leak_rate=0.6, bias=True, **kw),
    "trainable": lambda **kw: diagres.DiagonalReservoir(2, 12, trainable=True, bias=True, **kw),
    "basis": lambda **kw: diagres.DiagonalReservoir(2, 12, "random_matrix", basis="random", **kw),
    "dense": lambda **kw: diagres.DenseReservoir(
        2, 13, activation="tanh", leak_rate=0.6, bias=True, **kw
    ),
    "deep": lambda **kw: diagres.DeepReservoir(2, 14, 3, bias=True, **kw),
    "cascade": lambda **kw: diagres.CascadeReservoir(2, 13, 3, leak_rate=0.6, coupling=1.2, **kw),
    "chaotic": lambda **kw: baselines.ChaoticReservoir(2, 13, feedback_decay=0.2, **kw),
    "time_delay": lambda **kw: baselines.TimeDelayReservoir(2, 13, inertia=0.3, **kw),
    "spiking": lambda **kw: baselines.LiquidStateMachine(2, 13, trace_decay=0.5, **kw),
    "next_generation": lambda seed, **kw: baselines.NextGenerationReservoir(2, 3, 2, **kw),
}


@pytest.fixture(params=RESERVOIRS)
def build(request):
    return RESERVOIRS[request.param]


def test_steps_pieces_and_batches_agree(build):
    reservoir, inputs = build(seed=0, **DOUBLE), noise(3, 20, 2)
    states, final = reservoir(inputs)
    assert states.shape == (3, 20, reservoir.hidden_size)
    assert_near(reservoir(inputs[1])[0], states[1], 1e-12)
    assert_near(reservoir(inputs[:, 7:], reservoir(inputs[:, :7])[1])[0], states[:, 7:], 1e-12)
    assert torch.equal(reservoir(inputs[:, :0], final)[1], final)
    state = None
    for input_t in inputs.unbind(1):
        state = reservoir.step(input_t, state)
    assert_near(state, final, 1e-12)
    assert_near(reservoir(inputs.requires_grad_())[0], states, 1e-12)


def test_lengths_ignore_padding(build):
    reservoir, inputs = build(seed=0, **DOUBLE), noise(3, 9, 2)
    start = reservoir(inputs)[1]
    inputs[1, 4:] = inputs[2] = torch.nan
    states, final = reservoir(inputs, start, [9, 4, 0])
    for row, length in enumerate([9, 4, 0]):
        alone, alone_final = reservoir(inputs[row, :length], start[row])
        assert_near(states[row, :length], alone, 1e-12)
        assert_near(final[row], alone_final, 1e-12)
        assert not states[row, length:].any()


def test_a_seed_fixes_the_model_and_spares_the_global_generator(build):
    before = torch.get_rng_state()
    first, second = build(seed=3), build(seed=3, **DOUBLE).float()
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((torch.ones(5, 3),), ValueError, r"inputs must have shape \(batch, time, 2\).*\(5, 3\)"),
        ((torch.ones(5, 2).double(),), TypeError, "inputs must be torch.float32"),
        ((torch.ones(2, 5, 2), torch.ones(2, 99)), ValueError, "state must have shape"),
        ((torch.ones(2, 5, 2), None, [5, 6]), ValueError, "lengths must lie between 0 and the 5"),
        ((torch.ones(2, 5, 2), None, [5]), ValueError, "lengths must have shape"),
        ((torch.ones(2, 5, 2), None, [5.0, 1.5]), TypeError, "lengths must be integers"),
    ],
)
def test_bad_calls(arguments, error, message):
    with pytest.raises(error, match=message):
        RESERVOIRS["diagonal"]()(*arguments)
