"""Choose a backend, and import it only then: Numba and Triton are slow to load."""

import functools
import importlib
import importlib.util
import os
import shutil
import sys
from types import ModuleType

import torch

from diagres import _checks
from diagres._warnings import DiagresWarning, warn

BACKENDS = ("auto", "cpu", "triton", "torch")
_MODULES = {"cpu": "cpu", "triton": "gpu", "torch": "portable"}


def choose(backend: str, device: torch.device) -> str:
    """Resolve "auto". A named backend that cannot serve ``device`` is an error, not a fallback."""
    if backend == "auto":
        if device.type == "cuda" and _has_triton():
            return "triton"
        return "cpu" if device.type == "cpu" else "torch"
    if backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' needs CPU tensors, got {device}; use backend='auto'")
    if backend == "triton":
        _checks.import_extra("triton", "triton")
        if device.type != "cuda" and not _module("triton").INTERPRETED:
            raise ValueError(
                f"backend='triton' needs GPU tensors, got {device}; use backend='auto', "
                "or set TRITON_INTERPRET=1 before starting Python to run it slowly on the CPU"
            )
    return backend


def load(backend: str, device: torch.device) -> ModuleType:
    """Return the module, a `diagres_kernels.Backend`, that serves ``device``."""
    return _module(choose(backend, device))


def release_memory() -> None:
    """Free the outputs, up to 512 MB, that the CPU kernels keep to spare later calls page faults.

    Examples:
        >>> release_memory()
    """
    if "diagres_kernels.cpu" in sys.modules:
        _module("cpu").release_memory()


@functools.cache
def _module(backend: str) -> ModuleType:
    return importlib.import_module(f"diagres_kernels.{_MODULES[backend]}")


@functools.cache
def _has_triton() -> bool:
    if importlib.util.find_spec("triton") is None:
        return False
    if os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang"):
        return True
    warn(
        DiagresWarning,
        "Triton needs a C compiler and there is none, so the slower backend='torch' is used; "
        "install gcc or clang, or set CC",
    )
    return False
