"""Compare every backend that this machine can run with the plain loop: ``diagres check``."""

import contextlib
import importlib.metadata
import os
import platform
import shutil
import textwrap
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from diagres.ops import backends
from diagres.ops._check_cases import CASES, Case, Source
from diagres_kernels import NO_FLOAT64

# Of the largest value, by a result's dtype. Half precision is allowed its one rounding.
TOLERANCES = {
    torch.float32: 2e-4,
    torch.float64: 1e-11,
    torch.float16: torch.finfo(torch.float16).eps,
    torch.bfloat16: torch.finfo(torch.bfloat16).eps,
}
# (batch, time, width): an odd width, and an aligned one that is long enough to be split in time.
SHAPES = [(3, 67, 11), (1, 8209, 132)]
_PACKAGES = ("diagres", "torch", "numpy", "numba", "triton")
_VARIABLES = (
    "CC",
    "CUDA_VISIBLE_DEVICES",
    "NUMBA_DISABLE_JIT",
    "TRITON_INTERPRET",
    "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE",
)


class _Setting(NamedTuple):
    """A shape, and a way to make the backend cut it up."""

    name: str
    shape: tuple[int, int, int]
    force: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext


class _Trial(NamedTuple):
    case: Case
    setting: _Setting
    dtype: torch.dtype


def report(
    more: Callable[[torch.device], bool] | None = None, more_cases: Sequence[Case] = ()
) -> bool:
    """Print versions, devices, the comparisons and ``more``. Return whether all of them agree."""
    print(*_environment(), sep="\n")
    agreed = True
    for device, description in _devices():
        chosen = backends.choose("auto", device)
        print(f"\n{device} ({description}): backend='auto' chooses {chosen!r}")
        for backend in backends.BACKENDS[1:]:
            try:
                backends.load(backend, device)
            except (ImportError, ValueError) as error:
                print(f"  {backend:7}skipped: {str(error).partition(';')[0]}")
                continue
            if backend == "cpu":
                print(f"  {backend:7}runs on {backends.load(backend, device).threads.kind()}")
            trials = _trials(backend, device, [*CASES, *more_cases])
            agreed &= _report_trials(backend, device, trials)
        agreed &= more is None or more(device)
    print("\nall backends agree with the reference" if agreed else "\nMISMATCH: see above")
    return agreed


def _trials(backend: str, device: torch.device, cases: Sequence[Case] = CASES) -> list[_Trial]:
    """Each case in each setting. Triton's interpreter is slow, so there they take turns."""
    kernels = backends.load(backend, device)
    is_interpreted = backend == "triton" and kernels.INTERPRETED
    settings = [] if is_interpreted else [_Setting("as planned", shape) for shape in SHAPES]
    if backend == "triton":
        settings += _forced_tiles(is_interpreted)
    trials = []
    for number, case in enumerate(case for case in cases if hasattr(kernels, case.needs)):
        has_float64 = case.in_float64 and device.type not in NO_FLOAT64
        for turn, dtype in enumerate([torch.float32, torch.float64][: 1 + has_float64], number):
            taken = [settings[turn % len(settings)]] if is_interpreted else settings
            taken = taken if case.shape is None else [_Setting("as planned", case.shape)]
            trials += [_Trial(case, setting, dtype) for setting in taken]
    return trials


def _forced_tiles(is_interpreted: bool) -> Iterator[_Setting]:
    """The planner's choice depends on the card, so each tile and the split are forced in turn."""
    from diagres_kernels.gpu import launch, plan

    def setting(name: str, tile: plan.Tile, width: int, is_split: bool) -> _Setting:
        if is_interpreted:
            tile = tile._replace(steps=2)
        trip = tile.runs * tile.steps
        chunk_steps = 2 * trip if is_split else None
        steps = (4 * trip if is_split else trip) + 3  # whole trips, then a part of one
        shape = (1 if is_interpreted else 2, steps, width)
        return _Setting(name, shape, lambda: launch.forced(tile, chunk_steps))

    # Each width is a little over one block of columns. Multiples of 4 get 128-bit accesses.
    yield setting("one warp", plan.WALK, plan.WALK.columns + 4, is_split=False)
    yield setting("four warps", plan.DEEP, plan.DEEP.columns + 4, is_split=False)
    yield setting("one warp, split", plan.WALK, plan.WALK.columns + 4, is_split=True)
    yield setting("narrow, split", plan.NARROW, plan.NARROW.columns + 3, is_split=True)


def _report_trials(backend: str, device: torch.device, trials: list[_Trial]) -> bool:
    """Print a line for each trial, and the traceback of the first that raises."""
    agreed = True
    has_traced = False
    for trial in trials:
        case, setting, dtype = trial
        label = f"{case.name:18}{str(dtype).removeprefix('torch.'):9}{setting.name:17}"
        print(f"  {backend:7}{label}{setting.shape!s:16}", end="", flush=True)  # in case of a crash
        try:
            comparisons = _compare(backend, device, trial)
        except Exception as error:  # a kernel that fails to build is a finding too
            print(f"FAILED: {type(error).__name__}: {textwrap.shorten(str(error), 200)}")
            if not has_traced:
                print(textwrap.indent(traceback.format_exc(), "    "))
            has_traced = True
            agreed = False
            continue
        wrong = [f"{c.name} {c.error:.1e}" for c in comparisons if not c.error <= c.tolerance]
        worst = max(comparison.error for comparison in comparisons)
        print(f"MISMATCH: {', '.join(wrong)}" if wrong else f"{worst:.1e}  ok")
        agreed &= not wrong
    return agreed


class _Comparison(NamedTuple):
    name: str
    error: float
    tolerance: float


def _compare(backend: str, device: torch.device, trial: _Trial) -> list[_Comparison]:
    problem = trial.case.build(Source(trial.setting.shape, trial.dtype))
    operands = [operand.to(device) for operand in problem.operands]
    # The forced tile holds for this thread only, so the backward pass must stay on it.
    with trial.setting.force(), torch.autograd.set_multithreading_enabled(False):
        found = _with_gradients(problem.run(backend, *operands), operands)
    exact = [operand.double() for operand in problem.operands]
    expected = _with_gradients(problem.loop(*exact), exact)
    comparisons = []
    for name, wanted in expected.items():
        error = (found[name].cpu() - wanted).abs().max() / wanted.abs().max()
        comparisons.append(_Comparison(name, error.item(), TOLERANCES[found[name].dtype]))
    return comparisons


def _with_gradients(results: tuple[Tensor, ...], operands: list[Tensor]) -> dict[str, Tensor]:
    """The results by name, and the gradients of the first for a seeded cotangent."""
    named = {f"result {number}": result.detach() for number, result in enumerate(results)}
    leaves = {f"gradient {number}": t for number, t in enumerate(operands) if t.requires_grad}
    if not leaves:
        return named
    states = results[0]
    cotangent = torch.randn(states.shape, generator=torch.Generator().manual_seed(1))
    gradients = torch.autograd.grad(states, list(leaves.values()), cotangent.to(states))
    return named | dict(zip(leaves, gradients, strict=True))


def _environment() -> Iterator[str]:
    yield f"python {platform.python_version()} on {platform.platform()}"
    for package in _PACKAGES:
        try:
            yield f"{package} {importlib.metadata.version(package)}"
        except importlib.metadata.PackageNotFoundError:
            yield f"{package} not installed"
    yield f"torch was built for CUDA {torch.version.cuda} and ROCm {torch.version.hip}"
    with contextlib.suppress(OSError):
        yield Path("/proc/driver/nvidia/version").read_text().partition("\n")[0]
    yield f"C compiler {shutil.which('gcc') or shutil.which('clang')}"
    yield from (f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ)


def _devices() -> Iterator[tuple[torch.device, str]]:
    vectors = torch.backends.cpu.get_cpu_capability()
    yield torch.device("cpu"), f"{platform.machine()}, {vectors}, {torch.get_num_threads()} threads"
    for index in range(torch.cuda.device_count()):
        card = torch.cuda.get_device_properties(index)
        description = (
            f"{card.name}, capability {card.major}.{card.minor}, "
            f"{card.multi_processor_count} multiprocessors, {card.total_memory / 1e9:.0f} GB"
        )
        yield torch.device("cuda", index), description
    if torch.backends.mps.is_available():
        yield torch.device("mps"), "Apple GPU"
