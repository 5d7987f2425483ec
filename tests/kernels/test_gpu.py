"""What can be proved about the Triton kernels without a GPU, beyond the shared suite."""

import contextlib
import json

import pytest
import torch

from tests.helpers import assert_near, run_python

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from diagres_kernels import portable  # noqa: E402
from diagres_kernels.gpu import kernels, launch, plan  # noqa: E402

DEVICE = "cpu" if launch.INTERPRETED else "cuda"
interpreted_only = pytest.mark.skipif(not launch.INTERPRETED, reason="hooks the interpreter")


@triton.jit
def combine_rows(left, right, out, COMBINE: tl.constexpr):
    i = tl.arange(0, 16)
    a1, b1 = tl.load(left + i), tl.load(left + 16 + i)
    x1, y1 = tl.load(left + 32 + i), tl.load(left + 48 + i)
    a2, b2 = tl.load(right + i), tl.load(right + 16 + i)
    x2, y2 = tl.load(right + 32 + i), tl.load(right + 48 + i)
    combined = COMBINE(a1, b1, x1, y1, a2, b2, x2, y2)
    for row in tl.static_range(4):
        tl.store(out + 16 * row + i, combined[row])


@pytest.mark.parametrize("function", ["combine_complex", "combine_real"])
def test_combine_is_associative_but_not_commutative(function):
    def combine(left, right):
        combine_rows[(1,)](left, right, out := torch.empty_like(left), getattr(kernels, function))
        return out

    p, q, r = torch.randint(-9, 9, (3, 4, 16), device=DEVICE).double()  # integers, so exact
    assert torch.equal(combine(combine(p, q), r), combine(p, combine(q, r)))
    assert not torch.equal(combine(p, q), combine(q, p))


@pytest.mark.parametrize("width", [5, 35])
def test_real_tiles_with_tritons_own_scan(width):
    eigenvalues, x = (
        torch.rand(width, device=DEVICE) * 0.7,
        torch.randn(1, 18, width, device=DEVICE),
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
    ("shape", "tasks"),
    [
        ((1, 1_000_000, 64), ["summary", "carry", "states"]),
        ((1, 2**33, 64), ["summary", "carry", "states"]),
        ((64, 2**20, 4096), ["states"]),
        ((100_000, 30_000, 8), ["states"]),
    ],
)
def test_plans_fill_the_device_and_cover_the_work(launches, shape, tasks):
    batch, steps, width = shape
    eigenvalues, x = torch.empty(width, device="meta"), torch.empty(shape, device="meta")
    launch.scan(eigenvalues, x, None, x[:, 0], width // 2 - 1, False)
    assert [arguments["TASK"] for _, arguments in launches] == tasks
    programs, last = launches[-1]
    assert plan.PROGRAMS_TO_FILL * 132 <= programs < 2**31
    assert programs == batch * last["chunks"] * last["column_blocks"]
    assert (
        (last["chunks"] - 1) * last["chunk_steps"] < steps <= last["chunks"] * last["chunk_steps"]
    )
    assert launch.adjoint(eigenvalues, x, x, width // 2 - 1, True)[1].shape == (width,)


def test_a_grid_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="in parts"):
        plan.choose(2**31, 4, 4, 2, 132)


@interpreted_only
@pytest.mark.parametrize("reverse", [False, True])
def test_offsets_do_not_wrap(monkeypatch, reverse):
    """Run only the last program of a scan of 2³³ elements, and see where it would write."""
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    shape, addresses, dispatch = (2**24, 8, 64), [], launch.dispatch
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
        torch.empty(64, device="meta"), torch.empty(shape, device="meta"), None, None, 32, reverse
    )
    offsets = sorted((int(address) - x.data_ptr()) // 4 for address in addresses[0].flat)
    assert offsets == list(range(2**33 - 512, 2**33))


def test_launches_use_the_tensors_device_and_one_grid_axis(monkeypatch):
    events = []

    class Kernel:
        def __getitem__(self, grid):
            return lambda **arguments: events.append((grid, arguments["enable_fp_fusion"]))

    monkeypatch.setattr(kernels, "sweep", Kernel())
    monkeypatch.setattr(torch.cuda, "device", lambda d: contextlib.nullcontext(events.append(d)))
    launch.dispatch(70_000, {"eigenvalues": type("Fake", (), {"device": torch.device("cuda:1")})})
    assert events == [torch.device("cuda:1"), ((70_000,), True)]


@interpreted_only
@pytest.mark.parametrize("case", ["one pass", "split in time", "split and fused"])
def test_bytes_moved(case):
    from benchmarks import gpu_bytes

    split, fused, target = gpu_bytes.CASES[case]
    assert 1 <= gpu_bytes.traffic_ratio(split, fused) <= target


@pytest.mark.parametrize(
    ("target", "alignment"),
    [
        *((target, "aligned") for target in ["sm_80", "sm_90", "sm_100", "gfx942"]),
        ("sm_90", "unaligned"),
    ],
)
def test_every_kernel_compiles_within_its_resources(target, alignment):
    output = run_python(
        "benchmarks/gpu_compile.py", "--targets", target, "--rows", alignment, TRITON_INTERPRET=None
    )
    rows = [json.loads(line) for line in output.stdout.splitlines()]
    assert {row["task"] for row in rows} == {"states", "summary", "carry", "adjoint"}
    assert {row["dtype"] for row in rows} == {"float32", "float64", "bfloat16", "float16"}
    for row in rows:
        assert row["atomics"] == 0, row
        assert row["shared"] <= 48 * 1024, row
        if target != "gfx942" and row["dtype"] != "float64":
            assert row["stack"] == row["local"] == 0, row
