"""How the CPU kernels are compiled and cached."""

import contextlib
from collections.abc import Callable

import numba
from numba.core.caching import FunctionCache

# The kernels allocate nothing, so they need no reference counting in their inner loops.
OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy"}
inline = numba.njit(forceinline=True, **OPTIONS)


class _QuickCache(FunctionCache):
    """Numba's disk cache, less its refresh of the compiler before every load.

    That refresh imports all of Numba's NumPy and SciPy support, which these kernels do not use,
    and takes half of a short script's time.
    """

    def load_overload(self, signature: object, context: object) -> object:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    compiled = numba.njit(**OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no cache directory is writable
        compiled._cache = _QuickCache(function)
    return compiled
