import copy
import io
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint

from diagres import DivergenceWarning, ReservoirLayer
from tests.helpers import DOUBLE, assert_near, noise

# Warnings that torch's compiler raises about its own code.
compiles = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(params=[True, False], ids=["trainable", "frozen"])
def layer(request):
    return ReservoirLayer(4, 9, request.param, bidirectional=True, seed=0)


def outputs_and_gradients(run, layer, x, *arguments):
    x = x.detach().requires_grad_()
    y = run(x, *arguments)
    return y, *torch.autograd.grad(
        y.square().sum(), [x, *(p for p in layer.parameters() if p.requires_grad)]
    )


def assert_same_as_eager(run, layer, *arguments):
    found, expected = (outputs_and_gradients(f, layer, *arguments) for f in (run, layer))
    for pair in zip(found, expected, strict=True):
        assert_near(*pair, 1e-4)


def test_causal_layer_streams():
    layer, x, state = ReservoirLayer(4, 9, **DOUBLE), noise(2, 12, 4), None
    for x_t, expected in zip(x.unbind(1), layer(x).unbind(1), strict=True):
        y_t, state = layer.step(x_t, state)
        assert_near(y_t, expected, 1e-12)


def test_bidirectional_layer_sees_the_future_but_not_padding(layer):
    x = torch.randn(2, 10, 4)
    assert not torch.allclose(layer(x)[0, :6], layer(x[0, :6]))
    x[1, 6:] = torch.nan
    y, *gradients = outputs_and_gradients(layer, layer, x, [10, 6])
    assert_near(y[1, :6], layer(x[1, :6]), 1e-6)
    assert not y[1, 6:].any()
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)
    with pytest.raises(ValueError, match="causal"):
        layer.step(x[:, 0])


@pytest.mark.parametrize("value", [-1e30, -200, -20, 0, 200, 1e30])
def test_eigenvalues_stay_inside_the_disc(value):
    layer = ReservoirLayer(2, 2001)
    nn.init.constant_(layer.reservoir.log_decay, value)
    assert layer.reservoir.eigenvalues.to(torch.complex128).abs().max() < 1
    assert all(t.isfinite().all() for t in outputs_and_gradients(layer, layer, torch.randn(5, 2)))


def test_trains_with_fused_adamw_scaler_clipping_and_autocast():
    network = nn.Sequential(nn.Linear(1, 4), ReservoirLayer(4, 32), nn.Linear(4, 1))
    optimizer, scaler = (
        torch.optim.AdamW(network.parameters(), 0.02, fused=True),
        torch.amp.GradScaler("cpu"),
    )
    before = network[1].reservoir.eigenvalues.detach()
    for _ in range(150):
        x = torch.randn(8, 30, 1)
        with torch.autocast("cpu", torch.bfloat16):
            loss = (network(x)[:, 5:] - x[:, :-5]).square().mean()
        optimizer.zero_grad()
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_value_(network.parameters(), 1.0)
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    assert loss < 0.05
    assert not torch.allclose(network[1].reservoir.eigenvalues, before)


@compiles
def test_compiles_once_for_changing_lengths(layer):
    if not layer.reservoir.trainable:  # Inductor remarks on any complex parameter
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    assert_same_as_eager(compiled, layer, torch.randn(3, 11, 4), torch.tensor([11, 5, 1]))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_same_as_eager(compiled, layer, torch.randn(5, 23, 4), torch.tensor([23, 5, 1, 0, 7]))


@compiles
@pytest.mark.filterwarnings("ignore:The given buffer is not writable")  # torch 2.9's own loader
def test_export(layer):
    shapes = ({1: torch.export.Dim("time")},)
    torch.export.save(
        torch.export.export(layer, (torch.randn(2, 7, 4),), dynamic_shapes=shapes),
        file := io.BytesIO(),
    )
    file.seek(0)
    x = torch.randn(2, 19, 4)
    assert_near(torch.export.load(file).module()(x), layer(x), 1e-6)


def test_per_sample_gradients(layer):
    learned = {name: p.detach() for name, p in layer.named_parameters() if p.requires_grad}
    x, lengths = torch.randn(3, 7, 4), torch.tensor([7, 2, 5])

    def loss(parameters, *sample):
        return torch.func.functional_call(layer, parameters, sample).square().sum()

    gradients = torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(learned, x, lengths)
    for found, expected in zip(
        gradients.values(), outputs_and_gradients(layer, layer, x[1, :2])[2:], strict=True
    ):
        assert_near(found[1], expected, 1e-5)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(layer, reentrant):
    x = torch.randn(2, 7, 4, requires_grad=True)
    checkpoint(layer, x, use_reentrant=reentrant).square().sum().backward()
    assert_near(x.grad, outputs_and_gradients(layer, layer, x)[1], 1e-6)


def test_copies_modes_and_precisions(layer):
    x = torch.randn(2, 7, 4)
    expected = layer(x)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        with torch.inference_mode():
            assert torch.equal(twin(x), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_near(layer(x.bfloat16()), expected, 0.03)
    for dtype, tolerance in [(torch.float64, 1e-6), (torch.bfloat16, 0.03)]:
        twin = ReservoirLayer(**layer.settings()).to(dtype)
        twin.load_state_dict(layer.state_dict())
        assert_near(twin(x.to(dtype)), expected, tolerance)
        back = ReservoirLayer(**layer.settings())
        back.load_state_dict(twin.state_dict())
        assert torch.equal(back.reservoir.eigenvalues, layer.reservoir.eigenvalues)


def test_meta_device(layer):
    with torch.device("meta"):
        empty = ReservoirLayer(**layer.settings())
        assert empty(torch.empty(2, 7, 4)).shape == (2, 7, 4)
    assert all(tensor.is_meta for tensor in empty.state_dict().values())
    empty.to_empty(device="cpu").load_state_dict(layer.state_dict())
    assert torch.equal(empty(x := torch.randn(7, 4)), layer(x))


def test_pieces_with_a_carried_state_equal_one_call():
    layer, x = ReservoirLayer(4, 9, **DOUBLE), noise(2, 12, 4)
    head, state = layer(x[:, :5], return_state=True)
    assert_near(torch.cat([head, layer(x[:, 5:], state=state)], 1), layer(x), 1e-12)
    assert_near(layer(x[0, 5:], state=state[0]), layer(x)[0, 5:], 1e-12)
    with pytest.raises(TypeError, match="state="):
        layer(x, state)


def test_each_direction_starts_from_its_own_state_and_end(layer):
    x, start = torch.randn(2, 10, 4), torch.randn(2, 18)
    y, final = layer(x, [10, 6], state=start, return_state=True)
    forwards, last = layer.reservoir(x[1, :6], start[1, :9])
    backwards, first = layer.reverse_reservoir(x[1, :6].flip(0), start[1, 9:])
    assert_near(y[1, :6], layer.projection(torch.cat([forwards, backwards.flip(0)], 1)), 1e-6)
    assert_near(final[1], torch.cat([last, first]), 1e-6)


def test_pruning_and_hooks_reach_the_reservoir():
    layer, x, calls = ReservoirLayer(4, 8), torch.randn(2, 5, 4), []
    prune.l1_unstructured(layer.reservoir, "input_weight", 0.5)
    layer.reservoir.register_forward_hook(lambda *_: calls.append(1))
    for _ in range(2):
        (layer(x).sum() + layer.step(x[:, 0])[0].sum()).backward()
    assert len(calls) == 4
    assert not layer.reservoir.input_weight_orig.grad[layer.reservoir.input_weight_mask == 0].any()


def test_reset_parameters_fills_an_empty_layer(layer):
    with torch.device("meta"):
        empty = ReservoirLayer(**layer.settings(), seed=0)
    empty.to_empty(device="cpu").reset_parameters()
    assert_near(empty.reverse_reservoir.eigenvalues, layer.reverse_reservoir.eigenvalues, 1e-6)
    assert 0.1 < empty(torch.randn(8, 200, 4)).std() < 2


@compiles
@pytest.mark.parametrize("compiled", [False, True])
def test_an_unfrozen_spectrum_warns_when_it_leaves_the_disc(compiled):
    layer, x = ReservoirLayer(4, 16, trainable=False).requires_grad_(True), torch.randn(2, 9, 4)
    run = torch.compile(layer, backend="aot_eager", fullgraph=True) if compiled else layer
    run(x).sum().backward()
    assert layer.reservoir.eigenvalues.grad.abs().min() > 0
    layer.reservoir.eigenvalues.detach()[0] = 1.004
    with pytest.warns(DivergenceWarning, match="trainable=True"):
        run(x)
