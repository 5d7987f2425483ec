"""The recurrent layers beside `nn.GRU`: the same programs run on all."""

import inspect
import itertools

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

import diagres
from diagres import GatedRNN, ReservoirRNN
from tests.helpers import DOUBLE, assert_near, noise
from tests.models.test_layer import compiles

with_gru = pytest.mark.parametrize("build", [nn.GRU, GatedRNN, ReservoirRNN])
each_layer = pytest.mark.parametrize("build", [GatedRNN, ReservoirRNN])


@each_layer
@pytest.mark.parametrize(
    ("layers", "bias", "batch_first", "bidirectional", "size"),
    [(*rest, size) for rest in itertools.product([1, 2], *[[True, False]] * 3) for size in (1, 6)],
)
def test_shapes_and_attributes_are_the_grus(build, layers, bias, batch_first, bidirectional, size):
    arguments = (3, size, layers, bias, batch_first, 0.0, bidirectional)
    gru, ours = nn.GRU(*arguments), build(*arguments)
    for name in nn.GRU.__constants__:
        assert getattr(ours, name) == getattr(gru, name)
    assert repr(ours) == repr(gru).replace("GRU", build.__name__)
    assert len(ours.all_weights) == len(gru.all_weights)
    for x in (torch.randn(5, 4, 3), torch.randn(5, 3)):
        expected, state = gru(x)
        output, h_n = ours(input=x, hx=state)
        assert (output.shape, h_n.shape) == (expected.shape, state.shape)
        assert output.is_contiguous()
        by_time = output.transpose(0, 1) if batch_first and x.ndim == 3 else output
        assert torch.equal(by_time[-1][..., :size], h_n[-1 - bidirectional])
        assert not bidirectional or torch.equal(by_time[0][..., size:], h_n[-1])
    h_n.sum().backward()  # DDP needs a gradient for all that has numbers in it
    assert all(p.grad is not None for p in ours.parameters() if p.numel())


@each_layer
def test_arguments_come_in_the_grus_order(build):
    ours = list(inspect.signature(build).parameters)
    theirs = [n for n in inspect.signature(nn.RNNBase).parameters if n not in ("mode", "proj_size")]
    assert ours[: len(theirs)] == theirs


@each_layer
def test_pieces_equal_one_call_and_one_layer_is_nonlinear(build):
    rnn, x = build(3, 10, 2, **DOUBLE), noise(30, 4, 3)
    state, pieces = None, []
    for piece in x.split(7):
        output, state = rnn(piece, state)
        pieces.append(output)
    assert_near(torch.cat(pieces), rnn(x)[0], 1e-12)
    one = build(3, 10, **DOUBLE)
    assert (one(x)[0] + one(-x)[0] - 2 * one(0 * x)[0]).abs().max() > 0.1


@with_gru
def test_packed_sequences_equal_each_alone(build):
    rnn, start = build(3, 6, 2, bidirectional=True, **DOUBLE), noise(4, 3, 6)
    sequences = [noise(length, 3, seed=length) for length in (4, 9, 1)]
    packed, h_n = rnn(pack_sequence(sequences, enforce_sorted=False), start)
    for index, output in enumerate(unpack_sequence(packed)):
        alone, final = rnn(sequences[index], start[:, index])
        assert_near(output, alone, 1e-12)
        assert_near(h_n[:, index], final, 1e-12)


def train(parts, losses, rate=0.02):
    optimizer = torch.optim.Adam(parts.parameters(), rate)
    for loss in losses:
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(parts.parameters(), 1.0)
        optimizer.step()
    return loss.item()


@with_gru
def test_language_model_with_truncated_backpropagation(build):
    text = torch.tensor([*b"the rain in spain stays mainly in the plain. "] * 140) % 32
    batches = text[:6240].view(8, -1).T.contiguous()
    parts = nn.ModuleList([nn.Embedding(32, 8), build(8, 24, 2, dropout=0.1), nn.Linear(24, 32)])

    def losses():
        hidden = next(parts[1].parameters()).new_zeros(parts[1].num_layers, 8, 24)
        for start in range(0, 770, 10):
            parts[1].flatten_parameters()
            output, hidden = parts[1](parts[0](batches[start : start + 10]), hidden.detach())
            targets = batches[start + 1 : start + 11].flatten()
            yield nn.functional.cross_entropy(parts[2](output.view(-1, 24)), targets)

    assert train(parts, losses()) < 0.3  # the last letter alone gives 0.9


@with_gru
def test_packed_bidirectional_classifier_that_reads_h_n(build):
    parts = nn.ModuleList([build(1, 16, bidirectional=True), nn.Linear(32, 4)])

    def losses():
        for _ in range(60):
            cases = [torch.randn(n, 1).sign() for n in torch.randint(2, 15, (32,))]
            labels = torch.tensor([2 * (x[0] > 0) + (x[-1] == x[-2]) for x in cases])
            _, h_n = parts[0](pack_sequence(cases, enforce_sorted=False))
            yield nn.functional.cross_entropy(parts[1](torch.cat([h_n[-2], h_n[-1]], 1)), labels)

    assert train(parts, losses()) < 0.1


@each_layer
def test_dropout_seeds_saving_and_precisions(build, tmp_path):
    rnn, x = build(3, 8, 2, dropout=0.5, seed=0), torch.randn(50, 2, 3)
    assert not torch.equal(rnn(x)[0], rnn(x)[0])
    expected = rnn.eval()(x)[0]
    diagres.save(rnn, tmp_path / "rnn")
    for twin in (diagres.load(tmp_path / "rnn"), build(3, 8, 2, seed=0)):
        assert torch.equal(twin(x)[0], expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_near(rnn(x.bfloat16())[0], expected, 0.05)
    assert_near(rnn.bfloat16()(x.bfloat16())[0], expected, 0.05)
    assert rnn.origin.dtype == getattr(rnn, "spectrum_l0", rnn.origin).dtype == torch.float32
    empty = build(3, 8, device="meta").to_empty(device="cpu")
    empty.reset_parameters()
    assert 0.1 < empty(x)[0].std() < 10


@compiles
@each_layer
def test_compiles_whole(build):
    rnn, x = build(3, 8, 2, bidirectional=True), torch.randn(9, 2, 3)
    compiled = torch.compile(rnn, backend="aot_eager", fullgraph=True)
    assert_near(compiled(x)[0], rnn(x)[0], 1e-6)
    resets = torch.rand(9, 2) < 0.3
    assert_near(compiled(x, resets=resets)[0], rnn(x, resets=resets)[0], 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(5, 2, 4),), r"input must have shape \(time, batch, 3\)"),
        ((torch.ones(0, 2, 3),), "at least one step"),
        ((torch.ones(5, 2, 3).double(),), "input must be torch.float32"),
        ((torch.ones(5, 2, 3), torch.ones(2, 8)), r"hx must have shape \(1, 2, 8\)"),
        ((torch.ones(5, 2, 3), (torch.ones(1, 2, 8),) * 2), "no cell state"),
    ],
)
@each_layer
def test_mistakes_are_named(build, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(3, 8)(*arguments)


@each_layer
@pytest.mark.filterwarnings(
    "ignore:`torch.jit:DeprecationWarning", "ignore::torch.jit.TracerWarning"
)
def test_fx_and_trace_work_and_script_says_what_does(build):
    model, x = nn.Sequential(nn.Linear(2, 3), build(3, 8)), torch.randn(5, 4, 2)
    assert torch.equal(torch.fx.symbolic_trace(model)(x)[0], model(x)[0])
    assert_near(torch.jit.trace(model, x[:3, :2])(x)[0], model(x)[0], 1e-5)
    for convert, refused in [(torch.jit.script, model), (torch.fx.symbolic_trace, model[1])]:
        with pytest.raises(TypeError, match=r"torch\.export or torch\.jit\.trace"):
            convert(refused)


@each_layer
def test_a_float32_state_keeps_half_precision_steps_on_the_track_of_one_call(build):
    rnn, x = build(8, 64).bfloat16(), (torch.randn(300, 2, 8) + 1).bfloat16()
    state = start = torch.zeros(1, 2, 64)
    with torch.no_grad():
        for step in x.split(1):
            output, state = rnn(step, state)
        assert (output.dtype, state.dtype) == (torch.bfloat16, torch.float32)
        assert_near(state, rnn(x, start)[1], 2e-3)
        assert rnn(x)[1].dtype == torch.bfloat16


@each_layer
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_huge_state_gives_finite_outputs(build, backend):
    hx = torch.tensor([89.0, -1e4, 88.0])[None, :, None].expand(1, 3, 16)
    assert build(8, 16, backend=backend)(torch.randn(5, 3, 8), hx)[0].isfinite().all()


def test_the_usual_initialisation_loop_reaches_all_of_a_gated_layer():
    rnn = GatedRNN(8, 16, 2)
    for name, parameter in rnn.named_parameters():
        nn.init.zeros_(parameter) if "bias" in name else nn.init.orthogonal_(parameter)
    assert not set(rnn.state_dict()) & set(nn.GRU(8, 16, 2).state_dict())
    assert 0.01 < rnn(torch.randn(50, 2, 8))[0].std() < 10
