"""What can be proved about the Triton kernels without a GPU, beyond the shared suite."""

import contextlib
import json

import pytest
import torch

from tests.backends import scan_as_a_tree
from tests.helpers import assert_near, run_python

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from diagres_kernels import portable  # noqa: E402
from diagres_kernels.gpu import kernels, launch, plan  # noqa: E402

DEVICE = "cpu" if launch.INTERPRETED else "cuda"
interpreted_only = pytest.mark.skipif(not launch.INTERPRETED, reason="hooks the interpreter")


@triton.jit
def combine_rows(left, right, out):
    i, operands = tl.arange(0, 16), ()
    for row in tl.static_range(20):
        operands = operands + (tl.load((left if row < 10 else right) + 16 * (row % 10) + i),)
    combined = kernels.combine(*operands)
    for row in tl.static_range(10):
        tl.store(out + 16 * row + i, combined[row])


@pytest.mark.parametrize("is_pair", [True, False])
def test_combine_is_associative_but_not_commutative(is_pair):
    def combine(left, right):
        combine_rows[(1,)](left, right, out := torch.empty_like(left))
        return out

    maps = torch.randint(-9, 9, (3, 2, 5, 16), device=DEVICE).double()  # integers, so exact
    maps[:, :, 2 if is_pair else 1] = maps[:, :, 0] if is_pair else 0
    p, q, r = maps
    assert torch.equal(combine(combine(p, q), r), combine(p, combine(q, r)))
    assert not torch.equal(combine(p, q), combine(q, p))


@interpreted_only
def test_real_tiles_across_runs(monkeypatch):
    scan_as_a_tree(monkeypatch)
    width = 35
    eigenvalues, x = (
        torch.rand(width, device=DEVICE) * 0.7,
        torch.randn(1, 140, width, device=DEVICE),
    )
    arguments = (eigenvalues, x, None, x[:, 0], width // 2, True)
    assert_near(launch.scan(*arguments), portable.scan(*arguments), 1e-5)


@pytest.fixture
def launches(monkeypatch):
    """Record launches on meta tensors, which have no values to read or wait for."""
    recorded = []
    monkeypatch.setattr(launch, "dispatch", lambda *call: recorded.append(call))
    monkeypatch.setattr(launch, "multiprocessors", lambda _: 132)
    return recorded


@pytest.mark.parametrize(
    ("shape", "count"),
    [
        ((1, 1_000_000, 64), 3),
        ((1, 2**33, 64), 3),
        ((64, 2**20, 4096), 1),
        ((100_000, 30_000, 8), 1),
    ],
)
def test_plans_fill_the_device_and_cover_the_work(launches, shape, count):
    batch, steps, width = shape
    eigenvalues, x = torch.empty(width, device="meta"), torch.empty(shape, device="meta")
    launch.scan(eigenvalues, x, None, x[:, 0], width // 2 - 1, False)
    assert len(launches) == count
    programs, last = launches[-1]
    assert last["enable_fp_fusion"]
    assert plan.PROGRAMS_TO_FILL * 132 <= programs < 2**31
    assert programs == batch * last["chunks"] * -(-width // last["COLUMNS"])
    assert (
        (last["chunks"] - 1) * last["chunk_steps"] < steps <= last["chunks"] * last["chunk_steps"]
    )
    assert launch.adjoint(eigenvalues, x, x, width // 2 - 1, True)[1].shape == (width,)


def test_a_grid_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="in parts"):
        plan.choose(2**31, 4, 4, 132)


@interpreted_only
@pytest.mark.parametrize("reverse", [False, True])
def test_offsets_do_not_wrap(monkeypatch, reverse):
    """Run only the last program of a scan of 2³³ elements, and see where it would write."""
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    shape, addresses, dispatch = (2**23, 8, 128), [], launch.dispatch
    x = torch.zeros(64)

    def last_program(programs, arguments):
        def program_id(*_):
            return TensorHandle(torch.tensor([programs - 1]).int().numpy(), tl.int32)

        monkeypatch.setattr(InterpreterBuilder, "create_get_program_id", program_id)
        dispatch(1, {name: x if torch.is_tensor(v) else v for name, v in arguments.items()})

    def load(_, pointers, *rest):
        return TensorHandle(pointers.data.astype("float32") * 0, tl.float32)

    monkeypatch.setattr(launch, "dispatch", last_program)
    monkeypatch.setattr(InterpreterBuilder, "create_masked_load", load)
    monkeypatch.setattr(
        InterpreterBuilder, "create_masked_store", lambda _, p, *rest: addresses.append(p.data)
    )
    launch.scan(
        torch.empty(128, device="meta"), torch.empty(shape, device="meta"), None, None, 32, reverse
    )
    offsets = sorted(
        (int(address) - x.data_ptr()) // 4 for row in addresses for address in row.flat
    )
    assert offsets == list(range(2**33 - 1024, 2**33))


def test_launches_use_the_tensors_device_and_one_grid_axis(monkeypatch):
    events = []

    class Kernel:
        def __getitem__(self, grid):
            return lambda **arguments: events.append(grid)

    monkeypatch.setattr(kernels, "sweep", Kernel())
    monkeypatch.setattr(torch.cuda, "device", lambda d: contextlib.nullcontext(events.append(d)))
    launch.dispatch(70_000, {"eigenvalues": type("Fake", (), {"device": torch.device("cuda:1")})})
    assert events == [torch.device("cuda:1"), (70_000,)]


@interpreted_only
@pytest.mark.parametrize(("case", "limit"), [("one pass", 1.05), ("split and fused", 1.2)])
def test_bytes_moved(case, limit, monkeypatch):
    from benchmarks.gpu import gpu_bytes

    scan_as_a_tree(monkeypatch)
    assert 1 <= gpu_bytes.traffic_ratio(*gpu_bytes.CASES[case]) <= limit


@pytest.mark.parametrize(
    "options",
    [
        "--targets sm_80 --shapes deep --works half read_out --dtypes float32",
        "--targets sm_100 --shapes walk --works probe cascade --dtypes float64",
        "--targets gfx942 --shapes deep --works fused adjoint_sums --dtypes float32",
    ],
)
def test_kernels_compile_within_their_resources(options):
    output = run_python("-m", "benchmarks.gpu.gpu_compile", *options.split(), TRITON_INTERPRET=None)
    rows = [json.loads(line) for line in output.stdout.splitlines()]
    assert len(rows) == 2
    for row in rows:
        assert (row["atomics"], row["spilled"], row["shared"] <= 48 * 1024) == (0, 0, True), row


def test_compiled_ptx_runs_in_the_emulator():
    assert run_python("-m", "tests.kernels.compiled_worker", TRITON_INTERPRET=None).returncode == 0


def test_the_budget_counts_the_real_launcher():
    found = json.loads(run_python("benchmarks/gpu_budget.py", "--json", "--steps=5000").stdout)
    assert 16 < found["forward_instructions_per_kib"] <= 40  # 16 are the arithmetic itself
    assert 32 < found["adjoint_instructions_per_kib"] <= 60
    assert found["accesses_below_128_bits"] == found["spilled_bytes"] == 0
    assert (found["middle_shape_launches"], found["generate_launches"]) == (1, 0)
    assert found["compilations_for_16_shapes"] <= 5
    assert 0 < found["mixed_fit_syncs"] <= 50
