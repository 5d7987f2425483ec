"""What can be proved about the Triton kernels without a GPU, beyond the shared suite."""

import contextlib
import json

import pytest
import torch

from tests.backends import hasten_interpreter
from tests.helpers import needs_pretend_device, run_python

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from diagres_kernels.gpu import kernels, launch, plan  # noqa: E402

interpreted_only = pytest.mark.skipif(not launch.INTERPRETED, reason="hooks the interpreter")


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
@pytest.mark.parametrize(
    ("work", "split", "limit"),
    [
        ("scan", False, 1.05),
        ("fused", True, 1.2),
        ("per-step forward", False, 1.01),
        ("per-step backward", False, 1.01),
    ],
)
def test_bytes_moved(work, split, limit, monkeypatch):
    from benchmarks.gpu import gpu_bytes

    hasten_interpreter(monkeypatch)
    least = 0.998 if "backward" in work else 1  # which needs no first gate and no last state
    assert least <= gpu_bytes.traffic_ratio(work, split) <= limit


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


@pytest.mark.parametrize("part", ["one_warp", "four_warps", "per_step"])
def test_compiled_ptx_runs_in_the_emulator(part):
    worker = run_python("-m", "tests.kernels.compiled_worker", part, TRITON_INTERPRET=None)
    assert worker.returncode == 0


# The lower ends are the arithmetic alone, or one pass: less would mean that the count is broken.
LIMITS = {
    "per_step_forward_instructions_per_kib": (16, 50),
    "per_step_backward_instructions_per_kib": (32, 95),
    "four_warp_forward_instructions_per_kib": (32, 80),
    "four_warp_adjoint_instructions_per_kib": (48, 105),
    "four_warp_per_step_forward_instructions_per_kib": (32, 110),
    "four_warp_per_step_backward_instructions_per_kib": (48, 140),
    "float64_spilled_bytes": (0, 16),
    "first_fit_compilations": (1, 7),
}
for call in ("scan", "scan_backward", "per_step", "per_step_backward"):
    LIMITS |= {f"torch_{call}_launches": (12, 100), f"torch_{call}_bytes_ratio": (1, 6)}


@needs_pretend_device
def test_the_budget_counts_the_real_launcher():
    found = json.loads(run_python("benchmarks/gpu_budget.py", "--json", "--steps=5000").stdout)
    assert 16 < found["forward_instructions_per_kib"] <= 40  # 16 are the arithmetic itself
    assert 32 < found["adjoint_instructions_per_kib"] <= 60
    assert found["accesses_below_128_bits"] == found["spilled_bytes"] == 0
    assert (found["middle_shape_launches"], found["generate_launches"]) == (1, 0)
    assert found["compilations_for_16_shapes"] <= 5
    assert 0 < found["mixed_fit_syncs"] <= 50
    assert found["middle_shape_fewest_programs"] == 8 * 256 // 32
    for layer in ("gated", "reservoir"):
        assert 12 < found[f"{layer}_rnn_training_launches"] <= 100
        assert found[f"{layer}_rnn_training_syncs"] == 0
    for key, (least, most) in LIMITS.items():
        assert least <= found[key] <= most, key
    # At N = 1024, one triangle of the features' Gram matrix is 1024² flops a step.
    assert 1024**2 < found["mixed_fit_float64_flops"] / 4900 <= 1.3e6


def test_the_cells_compile_for_nvidia_and_amd():
    result = run_python("-m", "tests.kernels.compiled_cells_worker", TRITON_INTERPRET=None)
    assert len(result.stdout.splitlines()) == 24
