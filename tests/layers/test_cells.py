"""The cells' arithmetic, fused and plain, against their docstrings' equations in a loop."""

import mpmath
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.rnn import PackedSequence, pack_sequence, unpack_sequence

from diagres import GatedRNN, ReservoirRNN
from diagres_kernels import layout
from diagres_kernels.cpu.cells import launch
from tests import backends
from tests.helpers import DOUBLE, assert_near, noise

each_layer = pytest.mark.parametrize("build", [GatedRNN, ReservoirRNN])


@pytest.fixture(params=["cpu", "cpu-threads", "torch", "triton-one-pass"])
def backend(request, monkeypatch):
    backend = backends.configure(request.param, monkeypatch)
    monkeypatch.setattr(launch, "STATES_PER_THREAD", 1)
    if backend.name == "triton":
        monkeypatch.setattr("diagres_kernels.gpu.cells.launch.TILE_STEPS", 4)
        monkeypatch.setattr("diagres_kernels.gpu.cells.launch.TILE_UNITS", 4)
    return backend


def trained(build, *sizes, **options):
    """A layer in which no parameter is at its first value."""
    rnn = build(*sizes, **DOUBLE | options)
    for parameter in rnn.parameters():
        parameter.detach().add_(0.1 * torch.randn_like(parameter))
    return rnn


def gated_loop(rnn, x, state):
    pairs, outputs = rnn.hidden_size // 4, []
    half = 2 * pairs
    filters, memory = state[:half], state[half:]
    for x_t in x:
        direct = rnn.weight_input_l0 @ x_t + rnn.bias_input_l0
        value, gate = (direct[half + pairs :] + rnn.weight_mixture_l0 @ filters).chunk(2)
        sharpness = torch.where(rnn.origin[pairs:half] == 0, 2, 0.5)
        z = 2 * torch.sigmoid(rnn.origin[:pairs] + sharpness * direct[half : half + pairs])
        turned = torch.exp(1j * rnn.origin[pairs:half]) * layout.unpack(filters, pairs)
        filters = layout.pack((1 - z) * turned + z * layout.unpack(direct[:half], pairs), pairs)
        mixed = value * gate / (1 + torch.exp(-gate))
        target, logit = (rnn.weight_memory_l0 @ mixed + rnn.bias_memory_l0).chunk(2)
        w = torch.sigmoid(rnn.origin[half:] + 5 * logit)
        memory = (1 - w) * memory + w * target / 2
        outputs.append(torch.cat([filters, memory]))
    return torch.stack(outputs)


def reservoir_loop(rnn, x, state):
    half, outputs = rnn.hidden_size // 2, []
    spectrum = rnn.origin + rnn.spectrum_l0

    def advance(pairs, part, h, drive):
        log_decay, turn = spectrum[part].split([len(h) - pairs, pairs])
        decay = log_decay.exp() + 1e-6
        modes = torch.exp(decay * (-1 + 1j * torch.cat([turn, 0 * decay[pairs:]])))
        h, drive = (layout.unpack(v, pairs) for v in (h, drive))
        return layout.pack(modes * h + (1 - modes.abs() ** 2).sqrt() * drive, pairs)

    filters, memory = state[:half], state[half:].sign() * state[half:].abs().expm1()
    for x_t in x:
        direct = rnn.weight_ih_l0 @ x_t + rnn.bias_ih_l0
        filters = advance(half // 2, slice(half), filters, direct[:half])
        value, gate = (direct[half:] + rnn.weight_hh_l0 @ filters).chunk(2)
        mixture = value * gate.relu()
        drive = rnn.weight_hr_l0 @ (mixture * (2 * rnn.gain_l0).exp()) + rnn.bias_hh_l0
        memory = advance(len(memory) // 4, slice(half, None), memory, drive)
        outputs.append(torch.cat([filters, memory.sign() * memory.abs().log1p()]))
    return torch.stack(outputs)


LOOPS = {GatedRNN: gated_loop, ReservoirRNN: reservoir_loop}


def assert_same_with_gradients(found, expected, leaves, tolerance):
    assert_near(found, expected, tolerance)
    cotangent, leaves = torch.randn_like(found), [leaf for leaf in leaves if leaf.numel()]
    gradients = (torch.autograd.grad(y, leaves, cotangent) for y in (found, expected))
    for pair in zip(*gradients, strict=True):
        assert_near(*pair, 100 * tolerance)


@each_layer
@pytest.mark.parametrize("size", [3, 11, 43])
def test_outputs_and_gradients_match_a_plain_loop(build, size, backend):
    if backend.is_interpreted and size != 11:
        pytest.skip("the interpreter is slow")
    rnn = trained(build, 2, size, batch_first=True, backend=backend.name, device=backend.device)
    x, hx = (t.to(backend.device).requires_grad_() for t in (noise(2, 9, 2), noise(1, 2, size)))
    expected = torch.stack([LOOPS[build](rnn, *pair) for pair in zip(x, hx[0], strict=True)])
    assert_same_with_gradients(rnn(x, hx)[0], expected, [x, hx, *rnn.parameters()], 1e-11)


def episodes_alone(rnn, x, hx, resets):
    """Run one sequence as separate calls. Only its two ends see ``hx``."""
    starts = sorted({0, *resets.nonzero().flatten().tolist()})
    is_backwards = (torch.arange(len(hx), device=hx.device) % 2 == 1)[:, None]
    outputs, finals = [], []
    for start, stop in zip(starts, [*starts[1:], len(x)], strict=True):
        sees = torch.where(is_backwards, stop == len(x), start == 0 and not bool(resets[0]))
        output, final = rnn(x[start:stop], hx * sees)
        outputs.append(output)
        finals.append(final)
    return torch.cat(outputs), torch.where(is_backwards, finals[0], finals[-1])


@each_layer
@pytest.mark.parametrize("form", ["time first", "batch first", "packed"])
def test_resets_equal_separate_calls_in_both_directions(build, form, backend):
    layers, device = 1 if backend.is_interpreted else 2, backend.device
    options = {"batch_first": form == "batch first", "bidirectional": True, "device": device}
    rnn = trained(build, 2, 9, layers, backend=backend.name, **options)
    lengths = [4, 6, 1] if form == "packed" else [6, 6, 6]
    marks = [[1, 0, 1, 1, 0, 0], [0, 0, 0, 1, 0, 1], [0] * 6]
    masks = [torch.tensor(m[:n], device=device).bool() for m, n in zip(marks, lengths, strict=True)]
    xs = [torch.randn(n, 2, device=device, **DOUBLE).requires_grad_() for n in lengths]
    hx = noise(2 * layers, 3, 9).to(device).requires_grad_()

    if form == "packed":
        x, resets = (pack_sequence(parts, enforce_sorted=False) for parts in (xs, masks))
        packed, h_n = rnn(x, hx, resets=resets)
        outputs = unpack_sequence(packed)
    else:
        axis = 0 if rnn.batch_first else 1
        output, h_n = rnn(torch.stack(xs, axis), hx, resets=torch.stack(masks, axis))
        outputs = output.unbind(axis)
    rnn.backend = "torch"
    alone = [episodes_alone(rnn, *case) for case in zip(xs, hx.unbind(1), masks, strict=True)]
    found = torch.cat([part.flatten() for part in (*outputs, *h_n.unbind(1))])
    expected = torch.cat([case[part].flatten() for part in (0, 1) for case in alone])
    assert_same_with_gradients(found, expected, [*xs, hx, *rnn.parameters()], 1e-12)


@each_layer
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_diverged_episode_stays_between_its_resets(build, bad, backend):
    layers, device = 1 if backend.is_interpreted else 2, backend.device
    rnn = build(2, 6, layers, bidirectional=True, backend=backend.name, device=device)
    x, times = torch.randn(8, 2, device=device), torch.arange(8, device=device)
    resets, others = (times == 3) | (times == 6), (times < 3) | (times >= 6)
    results = []
    for value in (0.0, bad):
        leaf = x.index_fill(0, times[4], value).requires_grad_()
        output, _ = rnn(leaf, resets=resets)
        results.append((output, *torch.autograd.grad(output.square().sum(), leaf)))
    for clean, spoilt in zip(*results, strict=True):
        assert_near(spoilt[others], clean[others], 1e-6)
    assert not results[1][0][4].isfinite().any()


@each_layer
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_a_first_reset_keeps_a_diverged_state_out_of_the_gradients(build, backend):
    rnn, x = (
        build(2, 8, backend=backend.name, device=backend.device),
        torch.randn(3, 2, device=backend.device),
    )
    resets, hx = torch.arange(3, device=x.device) == 0, x.new_full((1, 8), torch.nan)
    assert_same_with_gradients(rnn(x, hx, resets=resets)[0], rnn(x)[0], [*rnn.parameters()], 1e-6)


@each_layer
@pytest.mark.parametrize("bias", [True, False])
def test_single_steps_follow_the_weights_and_equal_one_call(build, bias):
    rnn, x = trained(build, 19, 37, 2, bias), noise(6, 3, 19)
    resets, optimizer = torch.rand(6, 3) < 0.3, torch.optim.Adam(rnn.parameters(), 0.1, fused=True)
    for _ in range(2):
        expected, state = rnn(x, resets=resets)[0], None
        with torch.no_grad():
            for t in range(len(x)):
                output, state = rnn(x[t : t + 1], state, resets=resets[t : t + 1])
                assert_near(output[0], expected[t], 1e-12)
        expected.square().mean().backward()
        optimizer.step()


@each_layer
@pytest.mark.parametrize("size", [1, 8])
def test_single_steps_follow_edits_pruning_and_conversions(build, size):
    rnn, x = build(3, size, batch_first=True), torch.randn(2, 2, 3)
    name = next(iter(dict(rnn.named_parameters())))
    for change in [
        lambda: None,
        lambda: rnn.all_weights[0][2].data.mul_(2),
        lambda: rnn.origin.sub_(1),
        lambda: rnn.double(),
        lambda: prune.l1_unstructured(rnn, name, 0.5),
        lambda: getattr(rnn, f"{name}_orig").data.neg_(),
    ]:
        change()
        x = x.to(rnn.origin.dtype)
        with torch.no_grad():
            output, h_n = rnn(x[:, :1])
            assert_near(output, rnn(x)[0][:, :1], 1e-5)
            assert torch.equal(output[:, 0], h_n[0])
            assert output.data_ptr() != h_n.data_ptr()


@each_layer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_fused_and_plain_agree_in_lower_precision(build, dtype):
    rnn, x = trained(build, 5, 40, dtype=torch.float32), torch.randn(30, 3, 5).requires_grad_()
    outputs = []
    for rnn.backend in ("cpu", "torch"):
        with torch.autocast("cpu", torch.bfloat16, enabled=dtype == torch.bfloat16):
            outputs.append(rnn(x)[0])
    tolerance = 1e-5 if dtype == torch.float32 else 0.05
    assert_near(*outputs, tolerance)
    gradients = (torch.autograd.grad(y.square().sum(), [x, *rnn.parameters()]) for y in outputs)
    for pair in zip(*gradients, strict=True):
        assert_near(*pair, 2 * tolerance)


@each_layer
@pytest.mark.filterwarnings("ignore:`torch.jit.script`:DeprecationWarning")
def test_higher_and_batched_derivatives(build):
    rnn, x, hx = trained(build, 2, 5), noise(3, 2, 2).requires_grad_(), noise(1, 2, 5, seed=1)

    def run(x):
        return rnn(x, rnn(x, hx)[1])[0]

    assert torch.autograd.gradcheck(run, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, x, fast_mode=True)
    assert_near(torch.func.jacrev(run)(x), torch.autograd.functional.jacobian(run, x), 1e-12)
    for pair in zip(
        torch.autograd.grad(run(x).sum(), [*rnn.parameters()], create_graph=True),
        torch.autograd.grad(run(x).sum(), [*rnn.parameters()]),
        strict=True,
    ):
        assert_near(*pair, 1e-12)


@each_layer
def test_outputs_and_the_mask_may_be_edited_before_the_backward_pass(build):
    rnn, x, resets = trained(build, 2, 6), noise(5, 2, 2).requires_grad_(), torch.rand(5, 2) < 0.4
    (expected,) = torch.autograd.grad(rnn(x, resets=resets)[0].relu().sum(), x)
    output = rnn(x, resets=resets)[0].relu_()
    resets.logical_not_()
    assert_near(torch.autograd.grad(output.sum(), x)[0], expected, 1e-14)
    assert not any(result.detach_().requires_grad for result in rnn(x))


def saved_bytes(rnn, x):
    storages = {}

    def note(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        _output = rnn(x)
    return sum(storages.values())


@each_layer
def test_packed_input_keeps_only_its_real_steps(build):
    packed = pack_sequence([torch.randn(n, 64) for n in [300] + [4] * 60])
    assert saved_bytes(build(64, 64), packed) < 1.5 * saved_bytes(nn.GRU(64, 64), packed)


@each_layer
def test_bad_masks_batch_sizes_and_replaced_weights_are_named(build):
    rnn, x = build(3, 8), torch.ones(5, 2, 3)
    packed = pack_sequence([x[:, 0], x[:2, 1]])
    other_lengths = pack_sequence([torch.ones(n, dtype=torch.bool) for n in (4, 3)])
    for input, resets, message in [
        (x, torch.ones(2, 5, dtype=torch.bool), r"resets must have shape \(5, 2\).*\(2, 5\)"),
        (x, torch.ones(5, 2), "booleans, got torch.float32"),
        (x, [[True] * 2] * 5, "booleans, got list"),
        (packed, other_lengths, "same lengths and order"),
        (PackedSequence(x[:, 0], torch.tensor([4, 4])), None, "add up to its 5 rows"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            rnn(input, resets=resets)
    too_many = PackedSequence(
        x[:4, 0], torch.tensor([2, 2]), torch.tensor([0, 1, 0]), torch.arange(2)
    )
    with pytest.raises(ValueError, match=r"the state must have shape \(2, 8\)"):
        rnn(too_many, torch.zeros(1, 2, 8))
    weight = rnn.all_weights[0][0]
    weight.data = weight[:-1].clone()
    for steps in (1, 5):
        with torch.no_grad(), pytest.raises(ValueError, match=r"weight\w* must have shape"):
            rnn(x[:steps])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_vector_activations_match_mpmath(dtype):
    import numba

    from diagres_kernels.cpu import activations, jit, simd

    @numba.njit(**jit.OPTIONS)
    def apply(x, out):
        for k in range(x.shape[1]):
            value = simd.load(x, 0, k, 1)
            simd.store(out, 0, k, 1, activations.sigmoid(value))
            simd.store(out, 1, k, 1, activations.compress(value))
            simd.store(out, 2, k, 1, activations.expand(value, simd.zeros(x) + 88.0))

    sizes = np.geomspace(1e-12, 86, 200)
    x = np.concatenate([sizes, -sizes, [np.nan]]).astype(dtype)
    out = np.empty((3, len(x)), dtype)
    apply(x[None], out)
    assert np.isnan(out[:, -1]).all()
    with mpmath.workdps(40):
        exact = [
            (
                mpmath.sigmoid(v),
                np.sign(v) * mpmath.log1p(abs(v)),
                np.sign(v) * mpmath.expm1(abs(v)),
            )
            for v in x[:-1].tolist()
        ]
    allowed = np.finfo(dtype).eps * (3 + np.abs(x[:-1]) / 4)  # the rounding of x is magnified by x
    assert (np.abs(out[:, :-1] / np.array(exact, float).T - 1) < allowed).all()
