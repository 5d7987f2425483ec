"""Argument checks. Each error names the argument, what came and what was expected."""

import contextlib
import ctypes
import importlib.util
import math
import numbers
import os
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import torch
from torch import Tensor

HALF_DTYPES = (torch.float16, torch.bfloat16)
REAL_DTYPES = (*HALF_DTYPES, torch.float32, torch.float64)

Option = TypeVar("Option")

# Where cgroups of version 2 and of version 1 give a container's memory.
_CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in memory, refused before any of it is allocated."""


def integer(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """Check for a finite number in [low, high], or in (low, high] with ``above``."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
        limit = f" and at most {high:g}" if high < math.inf else ""
        expected = f"{'above' if above else 'at least'} {low:g}{limit}"
        raise ValueError(f"{name} must be a finite number {expected}, got {value}")
    return result


def choice(name: str, value: Option, options: Collection[object]) -> Option:
    # Not `str | None`, which torch 2.9 cannot compile.
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")


def validation(value: Any) -> tuple[Any, Any, Any]:
    """Return the inputs, the targets, and the lengths or None."""
    if not isinstance(value, tuple | list) or len(value) not in (2, 3):
        got = f"{len(value)} items" if isinstance(value, tuple | list) else type(value).__name__
        raise TypeError(
            f"validation must be (inputs, targets) or (inputs, targets, lengths), got {got}"
        )
    return value[0], value[1], value[2] if len(value) == 3 else None


def finite(name: str, values: Tensor, *, allow_nan: bool = False) -> None:
    if (
        values.is_meta or values.detach().sum().isfinite()
    ):  # one pass, and no mask, when all is well
        return
    bad = values.isinf() if allow_nan else ~values.isfinite()
    if bad.any():
        expected = "finite or NaN (no target)" if allow_nan else "finite"
        raise ValueError(f"{name} must be {expected}, got {values[bad][0].item()}")


def real_dtype(dtype: torch.dtype | None) -> torch.dtype:
    if dtype is not None and dtype not in REAL_DTYPES:
        raise TypeError(f"dtype must be a real floating-point dtype, got {dtype}")
    return dtype or torch.get_default_dtype()


def fits_in_memory(
    what: str, size: int, advice: str, device: torch.device | None = None, copies: int = 1
) -> None:
    """Refuse at once if ``copies`` arrays of ``size`` bytes exceed all of the device's memory."""
    if size * copies > 2**28 and size * copies > (limit := _memory_limit(device)):
        working = f" ({size * copies / 1e9:,.1f} GB with working copies)" if copies > 1 else ""
        raise TooLargeError(
            f"{what} would need {size / 1e9:,.1f} GB of memory{working}, "
            f"and there are {limit / 1e9:,.1f} GB; {advice}"
        )


def _memory_limit(device: torch.device | None) -> float:
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return _windows_memory()
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _windows_memory() -> float:
    """The status is a MEMORYSTATUSEX: its own size and a load in 32 bits, then the total memory."""
    status = (ctypes.c_uint64 * 8)(64)
    library = getattr(ctypes, "windll", None)
    return status[1] if library and library.kernel32.GlobalMemoryStatusEx(status) else math.inf


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise _missing({module: extra}) from error


def require_extras(extras: dict[str, str]) -> None:
    """Name at once all of the modules, each with its extra, that are not installed."""
    if absent := {m: extra for m, extra in extras.items() if not importlib.util.find_spec(m)}:
        raise _missing(absent)


def _missing(extras: dict[str, str]) -> ImportError:
    modules, names = [module.partition(".")[0] for module in extras], sorted(set(extras.values()))
    return ImportError(
        f"this needs {' and '.join(modules)}, from diagres's {' and '.join(map(repr, names))} "
        f'extra: run pip install ".[{",".join(names)}]" in the diagres checkout, or install '
        "it again with that extra"
    )
