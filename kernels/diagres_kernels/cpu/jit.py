"""How the CPU kernels are compiled."""

import contextlib
from collections.abc import Callable

import numba
from numba.extending import register_jitable

from diagres_kernels.cpu.notice import NOTICE

OPTIONS: dict[str, object] = {"nogil": True, "error_model": "numpy"}
with contextlib.suppress(ImportError, AttributeError):
    from numba.core.cpu import CPUTargetOptions

    # The kernels allocate nothing, so they need no reference counting in their inner loops.
    if hasattr(CPUTargetOptions, "_nrt"):
        OPTIONS["_nrt"] = False

# A helper of kernels. Under `numba.njit` it would be compiled again for each constant that it is
# given, and each time with wrappers for Python and C that nothing calls.
inline = register_jitable(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)
# A helper that does need its arguments as constants.
specialised = numba.njit(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)


def kernel(function: Callable[..., None], variant: str = "") -> Callable[..., None]:
    """Compile on first use, and keep the code on disk. Closures of one function name a variant."""
    function.__name__ += variant
    function.__qualname__ += variant
    compiled = numba.njit(no_cfunc_wrapper=True, **OPTIONS)(function)
    NOTICE.is_cached[compiled] = False
    # No directory may be writable, or Numba's private API may have changed. Either costs only time.
    with contextlib.suppress(Exception):
        from diagres_kernels.cpu.cache import KernelCache

        compiled._cache = KernelCache(function)
        NOTICE.is_cached[compiled] = True
    return compiled


def is_cached() -> bool:
    """Whether every kernel has a folder to keep its code in."""
    return all(NOTICE.is_cached.values())
