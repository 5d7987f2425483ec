"""The compiled loop, NumPy's loop and the cached systems, against torch's own steps."""

import copy
import gc
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import prune

from diagres import ESN, CascadeReservoir, DiagonalReservoir
from diagres.ops import backends
from diagres_kernels.cpu import loop
from tests.helpers import DOUBLE, assert_near, noise

pytestmark = [
    pytest.mark.filterwarnings("ignore::diagres.DiagresWarning"),  # the data is noise
    pytest.mark.usefixtures("kernels_at_any_size"),
]


def in_torch(model):
    twin = copy.deepcopy(model)
    for module in twin.modules():
        if isinstance(module, DiagonalReservoir):
            module.backend = "torch"
    return twin


@pytest.fixture
def calls(monkeypatch):
    seen, run = [], loop.free_run
    monkeypatch.setattr(loop, "free_run", lambda *args: seen.append(1) or run(*args))
    return seen


@pytest.mark.parametrize("features", [None, "square", "tanh", "mixed"])
@pytest.mark.parametrize("cls", [DiagonalReservoir, CascadeReservoir])
@given(
    size=st.sampled_from([1, 7, 16, 33, 70]),
    outputs=st.integers(1, 3),
    outside=st.integers(0, 2),
    flags=st.tuples(*[st.booleans()] * 7),
)
def test_every_wiring_agrees_with_torch(cls, features, size, outputs, outside, flags):
    feedback, readout_input, readout_previous, increment, standardize, bias, trainable = flags
    inputs = outputs + outside
    options = {"bias": bias, "trainable": trainable, "leak_rate": 0.7, "input_scaling": 0.3}
    model = ESN(
        cls(inputs + feedback * outputs, size, seed=size, **options, **DOUBLE),
        outputs,
        features,
        alpha=30.0,
        feedback=feedback,
        readout_input=readout_input,
        readout_previous=readout_previous,
        increment=increment and not outside,
        standardize=standardize,
    )
    x = noise(3, 30, inputs) + 1
    model.fit(x[:, :-1], 2 * x[:, 1:, :outputs])

    @torch.no_grad()
    def results(model):
        future = model.generate(
            x[:, :20, :outputs], 10, known=x[..., outputs:] if outside else None
        )
        free, state = model(x, lengths=[12, 0, 5])
        return future, free, state, *model.step(x[:, 0], state), *model.step(x[0, 0], state[0])

    with backends.job(-1):
        in_numpy = results(model)
    for *found, expected in zip(results(model), in_numpy, results(in_torch(model)), strict=True):
        for values in found:
            assert_near(values, expected, 1e-10)


def test_threads_and_long_runs_change_nothing(monkeypatch, calls):
    x = noise(5, 40, 1).float()
    model = ESN(CascadeReservoir(1, 40, seed=0), 1, "mixed", 1.0).fit(x[:, :-1], x[:, 1:])
    expected = model.generate(x, 25)
    assert len(calls) == 1
    assert_near(expected, in_torch(model).generate(x, 25), 1e-4)
    monkeypatch.setattr(loop, "UPDATES_PER_THREAD", 1)
    monkeypatch.setattr(loop, "_UPDATES_PER_CALL", 10_000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(model.generate(x, 25), expected)


def test_hooks_and_gradients_take_the_steps_in_torch(calls):
    x = noise(30, 1)
    model = ESN(DiagonalReservoir(1, 5, **DOUBLE), 1, "tanh", 1.0).fit(x[:-1], x[1:])
    assert model.step(x[0].clone().requires_grad_())[0].requires_grad
    for module in (model.features, model.readout):
        with module.register_forward_hook(lambda *_: calls.append(0)):
            model.generate(x, 3)
    assert calls == [0] * 8  # the prefix and three steps, twice


def optimise(model):
    parameters = [p for p in model.reservoir.parameters() if not p.is_complex()]
    for parameter in parameters:
        parameter.grad = torch.ones_like(parameter)
    torch.optim.Adam(parameters, 0.1, fused=True).step()


def first_layer(model):
    return next(m for m in model.modules() if isinstance(m, DiagonalReservoir))


def scale_through_numpy(model):
    next(model.reservoir.parameters()).detach().numpy()[:] *= 0.5


def load_halved(model):
    model.load_state_dict({k: v / 2 if "weight" in k else v for k, v in model.state_dict().items()})


def conjugate_in_place(model):
    """With frozen eigenvalues, this changes no byte and no address."""
    layer = first_layer(model)
    if layer.trainable:
        layer.phase.neg_()
    else:
        layer.eigenvalues.data = layer.eigenvalues.data.conj()


CHANGES = {
    "optimiser": optimise,
    "data": lambda model: first_layer(model).input_weight.data.mul_(2),
    "numpy": scale_through_numpy,
    "load": load_halved,
    "cast": lambda model: model.bfloat16().float(),
    "double": lambda model: model.double().readout.bias.add_(1),
    "replace": lambda model: setattr(first_layer(model), "bias", torch.nn.Parameter(torch.ones(9))),
    "prune": lambda model: prune.l1_unstructured(first_layer(model), "input_weight", 0.5),
    "refit": lambda model: model.fit(noise(20, 1), noise(20, 1)),
    "gain": lambda model: setattr(model.features, "gain", 0.1),
    "offset": lambda model: model.features.offset.neg_(),
    "conjugate": conjugate_in_place,
    "flag": lambda model: setattr(model, "increment", True),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("cls", [DiagonalReservoir, CascadeReservoir])
@torch.no_grad()
def test_no_change_leaves_a_cache_stale(cls, trainable, change):
    x = noise(30, 1)
    model = ESN(cls(1, 9, bias=True, trainable=trainable, seed=0), 1, "tanh", 1.0).fit(
        x[:-1], x[1:]
    )

    def results(model):
        inputs = x.to(model.reservoir.dtype)
        state = inputs.new_ones(1, model.state_size)
        steps = [model.step(inputs[:1], state)[0], model.step(inputs[:3])[0]]
        return torch.cat([*steps, model.predict(x), model.generate(x, 4)])

    before = results(model)
    CHANGES[change](model)
    assert not torch.allclose(results(model).double(), before.double(), atol=1e-4)
    assert_near(results(model), results(in_torch(model)), 1e-5)


def fitted(inputs=1, size=9, outputs=1):
    model = ESN(DiagonalReservoir(inputs, size, seed=0), outputs, "tanh", 1.0)
    return model.fit(noise(30, inputs), noise(30, outputs))


def test_a_repeated_step_is_still_checked_and_still_calls_hooks():
    model, x, state = fitted(), torch.ones(1), torch.ones(9)
    first, again = (model.step(x, state) for _ in range(2))
    assert all(map(torch.equal, first, again))
    with pytest.raises(TypeError, match="float32"):
        model.step(x.double(), state)
    with pytest.raises(ValueError, match="state must have shape"):
        model.step(x, state.view(3, 3))
    assert model.step(x, state.clone().requires_grad_())[0].requires_grad
    with model.readout.register_forward_hook(lambda _, __, output: output + 1):
        assert_near(model.step(x, state)[0], first[0] + 1, 1e-5)
    model.step(x, state)
    model.readout.bias = model.readout.bias.clone().requires_grad_()  # equal, but not the same
    assert model.step(x, state)[0].requires_grad
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("part", ["reservoir", "features", "readout"])
@pytest.mark.parametrize("size", [3, 40])
@torch.no_grad()
def test_a_part_of_another_size_is_refused(part, size):
    model, x = fitted(), noise(30, 1).float()
    _, state = model.step(x[0])
    setattr(model, part, getattr(fitted(size=size), part))
    with pytest.raises((ValueError, RuntimeError)):
        model.step(x[0], state if part != "reservoir" else None)
