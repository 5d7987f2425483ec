"""How the CPU kernels are compiled."""

import contextlib
from collections.abc import Callable

import numba

OPTIONS: dict[str, object] = {"nogil": True, "error_model": "numpy"}
with contextlib.suppress(ImportError, AttributeError):
    from numba.core.cpu import CPUTargetOptions

    # The kernels allocate nothing, so they need no reference counting in their inner loops.
    if hasattr(CPUTargetOptions, "_nrt"):
        OPTIONS["_nrt"] = False

inline = numba.njit(forceinline=True, **OPTIONS)


def kernel(function: Callable[..., None], variant: str = "") -> Callable[..., None]:
    """Compile on first use, and keep the code on disk. Closures of one function name a variant."""
    function.__name__ += variant
    function.__qualname__ += variant
    compiled = numba.njit(**OPTIONS)(function)
    # No directory may be writable, or Numba's private API may have changed. Either costs only time.
    with contextlib.suppress(Exception):
        from diagres_kernels.cpu.cache import KernelCache

        compiled._cache = KernelCache(function)
    return compiled
