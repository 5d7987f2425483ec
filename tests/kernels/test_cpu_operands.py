"""A launcher refuses any operand that its kernel would read past, and says which it is."""

import pytest
import torch

from diagres import ESN, CascadeReservoir, DeepReservoir, DiagonalReservoir, Ridge
from diagres._engine import compiled
from diagres.features import Mixed
from diagres_kernels import cpu
from diagres_kernels.cpu import loop
from tests.helpers import DOUBLE, noise

LENGTHS = torch.tensor([5, 3])


def network(kind=DiagonalReservoir, features="mixed", **options):
    model = ESN(kind(2, 12, bias=True, seed=0, **options, **DOUBLE), 2, features, alpha=1.0)
    series = noise(30, 2)
    return model.fit(series[:-1], series[1:])


def described():
    model = network()
    return compiled._describe(model._wiring, model.readout)


def cascade(eigenvalues, x, weights, initial, lengths):
    return cpu.cascade(eigenvalues, x, weights, initial, [1, 2, 0], lengths, 0.5, 1.0)


def free_run(state, inputs, lengths, fed_back, gain, offset):
    return loop.free_run(described(), state, inputs, lengths, (fed_back, gain, offset))


def step(state, inputs):
    return loop.step(described(), state, inputs)


def mix(rows, kernel, offset):
    return cpu.mixing.mix(rows, kernel, offset, 0.5)


# Each launcher, the shapes of its operands, and the axes whose sizes the other operands dictate.
LAUNCHERS = {
    cascade: {
        "eigenvalues": ((3, 8), []),
        "x": ((2, 5, 4), []),
        "weights": ((3, 4, 8), [0, 1, 2]),
        "initial": ((2, 3, 8), [0, 1, 2]),
        "lengths": ((2,), [0]),
    },
    free_run: {
        "state": ((2, 12), [1]),
        "inputs": ((2, 5, 1), [0, 2]),
        "lengths": ((2,), [0]),
        "fed_back": ((2, 1), [0]),
        "gain": ((1,), [0]),
        "offset": ((1,), [0]),
    },
    step: {"state": ((12,), [0]), "inputs": ((2,), [0])},
    mix: {"rows": ((3, 8), []), "kernel": ((8,), [0]), "offset": ((8,), [0])},
    cpu.gram.gram: {"x": ((9, 4), []), "rest": ((9, 2), [0]), "shift": ((6,), [0])},
    cpu.count_above: {
        "forwards": ((2, 3, 5, 8), []),
        "backwards": ((2, 3, 5, 8), [0, 1, 2, 3]),
        "mixing": ((2, 2, 3, 4, 7), [0, 1, 2, 3]),
        "thresholds": ((2, 6, 7), [0, 2]),
        "lengths": ((2,), [0]),
    },
}


def operands(launcher):
    shapes = LAUNCHERS[launcher].items()
    return {name: LENGTHS if name == "lengths" else noise(*shape) for name, (shape, _) in shapes}


@pytest.mark.parametrize("launcher", LAUNCHERS, ids=lambda launcher: launcher.__name__)
def test_a_wrong_size_rank_or_dtype_is_named(launcher):
    good = operands(launcher)
    launcher(**good)
    for name, (_, axes) in LAUNCHERS[launcher].items():
        tensor = good[name]
        wrong = [tensor.narrow(axis, 0, tensor.shape[axis] - 1) for axis in axes]
        wrong += [] if launcher is step else [tensor[None]]
        wrong += [] if name == "kernel" else [tensor.half()]
        wrong += [tensor + 1, -tensor] if name == "lengths" else []
        for operand in wrong:
            with pytest.raises((ValueError, TypeError), match=f"{name} must"):
                launcher(**good | {name: operand})


def test_values_that_steer_a_kernel_are_checked():
    good = operands(cascade)
    for pairs in ([1, 2], [1, 2, 5], [1, 2, -1]):
        with pytest.raises(ValueError, match="pairs must"):
            cpu.cascade(**good, pairs=pairs, coupling=0.5, leak=1.0)
    with pytest.raises(ValueError, match="prime factor"):
        mix(noise(3, 22), noise(22), noise(22))
    with pytest.raises(ValueError, match="fed_back must have at most 2"):
        free_run(noise(2, 12), noise(2, 5, 0), None, noise(2, 3), noise(3), noise(3))


def test_the_arrays_of_a_loop_must_agree():
    model = described().model
    for name in ("weights", "gains", "offset", "circulant", "readout", "direct"):
        array = getattr(model, name)
        for wrong in (array[..., :-1], array.astype("f4")):
            with pytest.raises((ValueError, TypeError), match=f"{name} must"):
                loop.Loop(model._replace(**{name: wrong}))
    for name, wrong in [("drives", model.drives + 1), ("paired", model.paired[:0])]:
        with pytest.raises(ValueError, match=f"{name} must"):
            loop.Loop(model._replace(**{name: wrong}))
    with pytest.raises(ValueError, match="11 states"):
        loop.Loop(model._replace(sizes=(2, 11)))


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize(
    ("kind", "features", "path"),
    [
        (DiagonalReservoir, None, "readout.weight"),
        (DiagonalReservoir, None, "readout.bias"),
        (DiagonalReservoir, None, "reservoir.input_weight"),
        (DiagonalReservoir, None, "reservoir.bias"),
        (DiagonalReservoir, "square", "readout.weight"),
        (DiagonalReservoir, "mixed", "features.kernel"),
        (DiagonalReservoir, "mixed", "features.offset"),
        (CascadeReservoir, None, "reservoir.layers.1.input_weight"),
        (DeepReservoir, None, "readout.weight"),
    ],
)
@torch.no_grad()
def test_every_method_of_a_model_names_a_replaced_weight(kind, features, path, backend):
    model = network(kind, features, backend=backend)
    x = noise(9, 2)
    _, state = model.step(x[0])
    model.step(x[0], state)  # which later steps may repeat
    tensor = model.state_dict(keep_vars=True)[path]
    original = tensor.data
    for wrong in (original[:-1], original[..., :-1], torch.cat([original, original])):
        tensor.data = wrong.clone()
        for call in (model, model.predict, lambda x: model.generate(x, 2)):
            with pytest.raises(ValueError, match=path.rpartition(".")[2]):
                call(x)
        with pytest.raises(ValueError, match=path.rpartition(".")[2]):
            model.step(x[0], state)


def test_parts_on_their_own_are_checked_too():
    with pytest.raises(ValueError, match="kernel"):
        Mixed(10)(torch.ones(3, 11))  # whose transforms have the same length
    with pytest.raises(ValueError, match="weight"):
        Ridge(3, 2).set_weights(torch.ones(3, 1), torch.ones(2), 1.0)
    for modes in (2, 13):
        reservoir = DiagonalReservoir(1, 12)
        reservoir.eigenvalues.data = torch.full((modes,), 0.5j)
        with pytest.raises(ValueError, match="eigenvalues"):
            reservoir(torch.ones(4, 1))
