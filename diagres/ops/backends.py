"""Choose a backend, and import it only then: Numba and Triton are slow to load, and may not work.

``"auto"`` takes the compiled kernels of the device, and the torch backend in two cases: the
compiler does not work, or the call is part of a `job` that is too small to wait for one.
"""

import contextlib
import functools
import importlib
import sys
import textwrap
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType

import torch
from torch import nn
from torch.utils._python_dispatch import _disable_current_modes

from diagres import _checks
from diagres._warnings import DiagresWarning, warn

BACKENDS = ("auto", "cpu", "triton", "torch")
# States (steps × units) up to which the torch backend adds only a millisecond or two to a job,
# where compiling its kernels would add seconds. `benchmarks/cpu/cold_start.py` measures both.
SMALL_JOB = 350_000

_CPU = torch.device("cpu")
_MODULES = {"cpu": "cpu", "triton": "gpu", "torch": "portable"}
_COMPILERS = {"cpu": "Numba", "triton": "Triton"}
_CURES = {
    "cpu": "install a Numba that supports this NumPy (pip install --upgrade numba), "
    "and leave NUMBA_DISABLE_JIT unset",
    "triton": "install the Triton that matches this torch, a C compiler (or set CC) and Python's "
    "headers, and check that libcuda can be found",
}
_MAX_CAUSE = 300  # characters; a compiler's error can run to pages
_job_compiles: ContextVar[bool | None] = ContextVar("job_compiles", default=None)


def choose(backend: str, device: torch.device) -> str:
    """Resolve "auto". A named backend that cannot serve ``device`` is an error, not a fallback."""
    if backend == "auto":
        if device.type == "cuda":
            return _or_torch("triton", device)
        if device.type == "cpu" and not is_small_job():
            return _or_torch("cpu", _CPU)
        return "torch"
    if backend == "cpu":
        if device.type != "cpu":
            raise ValueError(f"backend='cpu' needs CPU tensors, got {device}; use backend='auto'")
        _require("cpu", _CPU)
    if backend == "triton":
        _checks.import_extra("triton", "triton")
        if device.type == "cuda":
            _require("triton", device)
        elif not _module("triton").INTERPRETED:
            raise ValueError(
                f"backend='triton' needs GPU tensors, got {device}; use backend='auto', "
                "or set TRITON_INTERPRET=1 before starting Python to run it slowly on the CPU"
            )
    return backend


def load(backend: str, device: torch.device) -> ModuleType:
    """Return the module, a `diagres_kernels.Backend`, that serves ``device``."""
    return _module(choose(backend, device))


def uses_cpu_kernels(backend: str = "auto") -> bool:
    """Whether Numba's kernels serve CPU tensors here and now."""
    return backend in ("auto", "cpu") and choose(backend, _CPU) == "cpu"


def is_small_job() -> bool:
    """Whether the `job` under way does without the CPU's kernels."""
    return _job_compiles.get() is False


def named_in(model: nn.Module) -> str:
    """The backend that the parts of a model ask for, which then holds for its other parts too."""
    names = {vars(part).get("backend") for part in model.modules()}
    return next((name for name in ("cpu", "triton", "torch") if name in names), "auto")


@contextlib.contextmanager
def job(states: float, backend: str = "auto") -> Iterator[None]:
    """Decide, once for a whole fit or forecast, whether "auto" may compile for the CPU.

    The answer depends on the number of states and never on what is loaded or cached, so that every
    run of a program rounds alike. A job inside another follows the outer one.
    """
    compiles = _job_compiles.get()
    if backend != "auto":
        compiles = backend == "cpu"
    elif compiles is None:
        compiles = states > SMALL_JOB
    token = _job_compiles.set(compiles)
    try:
        yield
    finally:
        _job_compiles.reset(token)


def release_memory() -> None:
    """Free the outputs, up to 1 GB, that the CPU kernels keep to spare later calls page faults.

    Examples:
        >>> release_memory()
    """
    if "diagres_kernels.cpu" in sys.modules:
        _module("cpu").release_memory()


@functools.cache
def _module(backend: str) -> ModuleType:
    return importlib.import_module(f"diagres_kernels.{_MODULES[backend]}")


def _or_torch(backend: str, device: torch.device) -> str:
    error = _failure(backend, device)
    if error is None:
        return backend
    _warn_once(f"{_cause(backend, error)}, so the slower backend='torch' is used", backend)
    return "torch"


def _require(backend: str, device: torch.device) -> None:
    if (error := _failure(backend, device)) is not None:
        raise ImportError(
            f"backend={backend!r} is not available: {_cause(backend, error)}; "
            f"use backend='auto', or {_CURES[backend]}"
        ) from error


@functools.cache
def _warn_once(finding: str, backend: str) -> None:
    warn(DiagresWarning, f"{finding}; {_CURES[backend]}, or pass backend='torch' to accept that")


@functools.cache
def _cause(backend: str, error: Exception) -> str:
    detail = textwrap.shorten(f"{type(error).__name__}: {error}", _MAX_CAUSE)
    return f"{_COMPILERS[backend]} does not work ({detail})"


@functools.cache
def _failure(backend: str, device: torch.device) -> Exception | None:
    """Try a compiler, once for each device; return what it raised."""
    try:
        if backend == "cpu":
            _try_numba()
        else:
            _try_triton(device)
    except (MemoryError, torch.OutOfMemoryError):  # which says nothing of the compiler, and passes
        raise
    except Exception as error:  # a broken installation may raise anything
        return error
    return None


def _try_numba() -> None:
    """Numba checks NumPy, LLVM and executable memory as it loads, so this need compile nothing."""
    if importlib.import_module("numba").config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    _module("cpu")


def _try_triton(device: torch.device) -> None:
    """Triton builds its driver with a C compiler at the first launch, so only a launch can tell."""
    kernels = _module("triton")
    with _disable_current_modes():  # the first caller may be tracing with fake tensors
        ones = torch.ones(1, 2, 4, dtype=torch.float32, device=device)
        kernels.scan(ones[0, 0], ones, None, None, 0, False)
