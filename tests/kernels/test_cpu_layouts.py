"""The CPU's paths for narrow widths and half precision, and the checks before its kernels."""

import pytest
import scipy.signal
import torch

import diagres
from diagres_kernels import cpu, reference
from diagres_kernels.cpu import launch, narrow, schedule
from tests.helpers import assert_near, noise
from tests.ops.test_per_step import problem
from tests.ops.test_scan import TOLERANCE, check_scan


@pytest.fixture
def narrow_calls(monkeypatch):
    """Send small cases to the narrow kernel, in several blocks on two threads; list its calls."""
    sweep, calls = narrow.sweep, []
    monkeypatch.setattr(narrow, "sweep", lambda *args: (calls.append(args), sweep(*args)))
    monkeypatch.setattr(narrow, "BLOCK_NUMBERS", 1)
    monkeypatch.setattr(schedule, "NARROW_ROWS", 1)
    monkeypatch.setattr(schedule, "ELEMENTS_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    return calls


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize(
    ("shape", "eigenvalue_shape"),
    [
        ((1, 2309, 1), (1, 2309, 1)),
        ((1, 2309, 3), (3,)),
        ((3, 811, 3), (811, 1)),
        ((5, 420, 7), (5, 1, 7)),
        ((70, 48, 2), (70, 48, 2)),
    ],
)
def test_narrow_states_and_gradients(shape, eigenvalue_shape, dtype, reverse, narrow_calls):
    check_scan(
        problem(shape, dtype, "cpu", eigenvalue_shape), "cpu", reverse, TOLERANCE[torch.float32]
    )
    assert narrow_calls


def test_narrow_double_precision_and_slow_modes_match_scipy(narrow_calls):
    x = torch.randn(50_000, 1, dtype=torch.float64)
    for dtype, tolerance in [(torch.float64, 1e-12), (torch.float32, 1e-5)]:
        value = torch.tensor([0.99999], dtype=dtype)
        expected = scipy.signal.lfilter([1], [1, -value.item()], x.to(dtype).double(), axis=0)
        assert_near(diagres.scan(value, x.to(dtype)), expected, tolerance)


def test_whole_narrow_sequences_give_the_wide_kernels_bits(narrow_calls, monkeypatch):
    leaves = [t.detach() for t in problem((70, 50, 3), torch.complex64)]
    found = diagres.scan(*leaves)
    monkeypatch.setattr(schedule, "NARROW_ROWS", 10**9)
    assert torch.equal(found, diagres.scan(*leaves))
    assert len(narrow_calls) == 1


@pytest.mark.parametrize("width", [1, 40])
def test_a_product_that_overflows_does_not_spoil_a_finite_scan(width, narrow_calls):
    x = torch.zeros(6000, width)
    x[-2] = 1
    assert diagres.scan(torch.full_like(x, 1e3), x).sum() == 1001 * width


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("width", [32, 1024])
def test_results_that_are_streamed_past_the_caches(width, reverse, monkeypatch):
    monkeypatch.setattr(launch, "STREAMED_BYTES", 1)
    leaves = problem((2, 1 + (1 << 14) // width, width), torch.complex64)
    assert launch._streams(launch.resources.new_tensor((2, 1 << 15, 64), torch.float32)[1])
    check_scan(leaves, "cpu", reverse, TOLERANCE[torch.float32])


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize(("early", "attempts"), [(1.0, 1), (torch.nan, 2)])
def test_a_guess_from_the_steps_before_a_cut_is_checked(is_fixed, early, attempts, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    sweep, stored = schedule.Recurrence._sweep, []

    def spy(self, segments, carries, gains, out, make_sink):
        stored.append(out is not None)
        sweep(self, segments, carries, gains, out, make_sink)

    monkeypatch.setattr(schedule.Recurrence, "_sweep", spy)
    x = torch.randn(60_000, 40)
    x[5] = early
    found = diagres.scan(torch.full((40,) if is_fixed else x.shape, 0.75), x)
    expected = torch.from_numpy(scipy.signal.lfilter([1], [1, -0.75], x.double(), axis=0))
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=1e-5, equal_nan=True)
    assert sum(stored) == attempts


def test_a_guess_that_forgot_a_huge_state_is_corrected(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    x = torch.zeros(64_000, 40)
    x[30_999] = 1e30  # just before the last 1000 steps of the first piece, which shrink it by 1e-22
    expected = scipy.signal.lfilter([1], [1, -0.95], x.double(), axis=0)[32_000:]
    assert_near(diagres.scan(torch.full_like(x, 0.95), x)[32_000:], expected, 1e-4)


@pytest.mark.parametrize("value", [1.0, 0.5])
def test_an_infinite_state_stays_infinite_across_pieces(value, narrow_calls):
    x = torch.zeros(100_000, 1)
    x[0] = -torch.inf
    for eigenvalues in (torch.tensor([value]), torch.full_like(x, value)):
        assert diagres.scan(eigenvalues, x).isneginf().all()


def test_a_narrow_complex_scan_takes_a_state_at_an_odd_offset(narrow_calls):
    reservoir = diagres.DiagonalReservoir.from_eigenvalues([0.5j], trainable=True)
    x, gaps, state = torch.randn(1, 900, 1), torch.ones(1, 900), torch.randn(1, 3)[:, 1:]
    outputs = (reservoir(x, state, elapsed=elapsed)[0].square().sum() for elapsed in (gaps, None))
    assert_near(*(torch.autograd.grad(y, reservoir.phase)[0] for y in outputs), 1e-4)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("width", [3, 45])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_half_precision_is_float32_rounded_once(dtype, width, is_fixed, narrow_calls):
    shape = (70, 37, width)
    eigenvalues, x, _ = problem(shape, torch.float32, "cpu", (width,) if is_fixed else shape)
    eigenvalues, x = (t.detach().to(dtype) for t in (eigenvalues, x))
    x[1, 30, 0], x[2, 30, 1], x[3, 30:, 2] = torch.nan, -torch.inf, torch.finfo(dtype).max
    expected = diagres.scan(eigenvalues.float(), x.float()).to(dtype)
    found = diagres.scan(eigenvalues, x)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    assert_near(found[0], reference.scan(eigenvalues.double(), x.double())[0], 1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weight": torch.ones(1, 2)}, r"input_weight must have shape \(1, 8\), got \(1, 2\)"),
        ({"weight": torch.ones(1, 8).double()}, "input_weight must be torch.float32"),
        ({"initial": torch.ones(1, 8)}, "initial must have shape"),
        ({"lengths": torch.tensor([5, 6])}, "lengths must lie between"),
        ({"lengths": torch.tensor([5])}, "lengths must have shape"),
        ({"pairs": 5}, "cannot hold 5 conjugate pairs"),
        ({"readout": torch.ones(3, 1)}, "readout.weight must have shape"),
    ],
)
def test_no_kernel_is_pointed_past_a_tensor(changes, message):
    operands = {"eigenvalues": torch.ones(8), "x": torch.ones(2, 5, 1), "weight": torch.ones(1, 8)}
    operands |= {"initial": torch.ones(2, 8), "pairs": 1, "lengths": torch.tensor([5, 5])}
    with pytest.raises((ValueError, TypeError), match=message):
        cpu.read_out(**operands | {"readout": torch.ones(8, 1)} | changes)


@pytest.mark.parametrize("name", ["input_weight", "bias", "eigenvalues"])
def test_a_replaced_parameter_is_an_error_in_every_call(name):
    reservoir = diagres.DiagonalReservoir(1, 64, bias=True)
    parameter = getattr(reservoir, name)
    parameter.data = parameter[..., :8].clone()
    with pytest.raises(ValueError, match=name):
        reservoir.step(torch.ones(1))
    with pytest.raises(ValueError, match=name):
        reservoir(torch.ones(10, 1))


@pytest.mark.parametrize("shape", [(1, 9, 2), (6, 300, 2), (1, 30_000, 2)])
def test_a_kept_scan_repeats_its_plan_on_new_numbers(shape):
    eigenvalues, weight = 0.2 * noise(75).clamp(-3, 3), noise(2, 75)
    kept = cpu.Scan(eigenvalues, weight, 20)
    for seed in range(4):
        x, initial = noise(*shape, seed=seed), noise(shape[0], 75, seed=seed)
        given = initial.clone()
        states, final = kept(x, initial)
        assert states.equal(cpu.scan(eigenvalues, x, weight, initial, 20, False))
        assert final.equal(states[:, -1])
        assert initial.equal(given)
    with pytest.raises(ValueError, match="must have shape"):
        kept(x, initial[:, 1:])
