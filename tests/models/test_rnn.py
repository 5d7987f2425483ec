"""`ReservoirRNN` beside `nn.GRU`: the same programs run on both."""

import inspect
import itertools

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

import diagres
from diagres import ReservoirRNN
from diagres.models import rnn as module
from tests.helpers import DOUBLE, assert_near, noise
from tests.models.test_layer import compiles

both = pytest.mark.parametrize("build", [nn.GRU, ReservoirRNN])


def plain_loop(rnn, x, state):
    """The docstring's equations, a step at a time, with complex numbers."""
    half, outputs = rnn.hidden_size // 2, []
    spectrum = rnn.origin + rnn.spectrum_l0

    def advance(bank, part, h, drive):
        pairs = bank.pairs(len(h))
        log_decay, turn = spectrum[part].split([len(h) - pairs, pairs])
        decay = log_decay.exp() + 1e-6
        modes = torch.exp(decay * (-1 + 1j * torch.cat([turn, 0 * decay[pairs:]])))
        h, drive = (module.layout.unpack(v, pairs) for v in (h, drive))
        return module.layout.pack(modes * h + (1 - modes.abs() ** 2).sqrt() * drive, pairs)

    filters, memory = state[:half], state[half:].sign() * state[half:].abs().expm1()
    for x_t in x:
        direct = rnn.weight_ih_l0 @ x_t + rnn.bias_ih_l0
        filters = advance(module._FILTERS, slice(half), filters, direct[:half])
        value, gate = (direct[half:] + rnn.weight_hh_l0 @ filters).chunk(2)
        mixture = value * gate.relu()
        drive = rnn.weight_hr_l0 @ (mixture * (2 * rnn.gain_l0).exp())
        memory = advance(module._MEMORY, slice(half, None), memory, drive + rnn.bias_hh_l0)
        outputs.append(torch.cat([filters, memory.sign() * memory.abs().log1p()]))
    return torch.stack(outputs)


@pytest.mark.parametrize("size", [3, 7, 16])
def test_outputs_and_gradients_match_a_plain_loop(size):
    rnn, x, start = ReservoirRNN(2, size, **DOUBLE), noise(20, 2), noise(size, seed=1)
    nn.init.normal_(rnn.spectrum_l0, std=0.3)
    nn.init.normal_(rnn.bias_hh_l0)
    nn.init.normal_(rnn.gain_l0, std=0.2)
    found, expected = rnn(x, start[None])[0], plain_loop(rnn, x, start)
    assert_near(found, expected, 1e-10)
    gradients = (
        torch.autograd.grad(y.square().sum(), rnn.all_weights[0]) for y in (found, expected)
    )
    for pair in zip(*gradients, strict=True):
        assert_near(*pair, 1e-8)


@pytest.mark.parametrize(
    ("layers", "bias", "batch_first", "bidirectional", "size"),
    [(*rest, size) for rest in itertools.product([1, 2], *[[True, False]] * 3) for size in (1, 6)],
)
def test_shapes_and_attributes_are_the_grus(layers, bias, batch_first, bidirectional, size):
    arguments = (3, size, layers, bias, batch_first, 0.0, bidirectional)
    gru, ours = nn.GRU(*arguments), ReservoirRNN(*arguments)
    for name in nn.GRU.__constants__:
        assert getattr(ours, name) == getattr(gru, name)
    assert repr(ours) == repr(gru).replace("GRU", "ReservoirRNN")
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


def test_arguments_come_in_the_grus_order():
    ours = list(inspect.signature(ReservoirRNN).parameters)
    theirs = [n for n in inspect.signature(nn.RNNBase).parameters if n not in ("mode", "proj_size")]
    assert ours[: len(theirs)] == theirs


def test_pieces_equal_one_call_and_one_layer_is_nonlinear():
    rnn, x = ReservoirRNN(3, 10, 2, **DOUBLE), noise(30, 4, 3)
    state, pieces = None, []
    for piece in x.split(7):
        output, state = rnn(piece, state)
        pieces.append(output)
    assert_near(torch.cat(pieces), rnn(x)[0], 1e-12)
    one = ReservoirRNN(3, 10, **DOUBLE)
    assert (one(x)[0] + one(-x)[0] - 2 * one(0 * x)[0]).abs().max() > 0.1


@both
def test_packed_sequences_equal_each_alone(build):
    rnn, start = build(3, 6, 2, bidirectional=True, **DOUBLE), noise(4, 3, 6)
    sequences = [noise(length, 3, seed=length) for length in (4, 9, 1)]
    packed, h_n = rnn(pack_sequence(sequences, enforce_sorted=False), start)
    for index, output in enumerate(unpack_sequence(packed)):
        alone, final = rnn(sequences[index], start[:, index])
        assert_near(output, alone, 1e-12)
        assert_near(h_n[:, index], final, 1e-12)


def train(parts, losses):
    optimizer = torch.optim.Adam(parts.parameters(), 0.02)
    for loss in losses:
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(parts.parameters(), 1.0)
        optimizer.step()
    return loss.item()


@both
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


@both
def test_packed_bidirectional_classifier_that_reads_h_n(build):
    parts = nn.ModuleList([build(1, 16, bidirectional=True), nn.Linear(32, 4)])

    def losses():
        for _ in range(60):
            cases = [torch.randn(n, 1).sign() for n in torch.randint(2, 15, (32,))]
            labels = torch.tensor([2 * (x[0] > 0) + (x[-1] == x[-2]) for x in cases])
            _, h_n = parts[0](pack_sequence(cases, enforce_sorted=False))
            yield nn.functional.cross_entropy(parts[1](torch.cat([h_n[-2], h_n[-1]], 1)), labels)

    assert train(parts, losses()) < 0.1


def test_dropout_seeds_saving_and_precisions(tmp_path):
    rnn, x = ReservoirRNN(3, 8, 2, dropout=0.5, seed=0), torch.randn(50, 2, 3)
    assert not torch.equal(rnn(x)[0], rnn(x)[0])
    expected = rnn.eval()(x)[0]
    diagres.save(rnn, tmp_path / "rnn")
    for twin in (diagres.load(tmp_path / "rnn"), ReservoirRNN(3, 8, 2, seed=0)):
        assert torch.equal(twin(x)[0], expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_near(rnn(x.bfloat16())[0], expected, 0.05)
    assert_near(rnn.bfloat16()(x.bfloat16())[0], expected, 0.05)
    assert rnn.spectrum_l0.dtype == torch.float32
    empty = ReservoirRNN(3, 8, device="meta").to_empty(device="cpu")
    empty.reset_parameters()
    assert 0.1 < empty(x)[0].std() < 10


@compiles
def test_compiles_whole():
    rnn, x = ReservoirRNN(3, 8, 2, bidirectional=True), torch.randn(9, 2, 3)
    assert_near(torch.compile(rnn, backend="aot_eager", fullgraph=True)(x)[0], rnn(x)[0], 1e-6)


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
def test_mistakes_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ReservoirRNN(3, 8)(*arguments)
