"""Threads and memory for the CPU kernels."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
from numpy.typing import DTypeLike
from torch import Tensor

_CACHE_LINE = 64


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that starts on a cache line.

    Page faults dominate a large scan. NumPy asks for huge pages, and `torch.empty` does not.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def run_together(tasks: Sequence[Callable[[], None]]) -> None:
    """Run tasks that release the GIL, each on its own thread, the first on the caller's."""
    futures = []
    try:
        for task in tasks[1:]:
            try:
                futures.append(_pool().submit(task))
            except RuntimeError:  # the interpreter is exiting and starts no more threads
                task()
        tasks[0]()
    finally:
        wait(futures)
    for future in futures:
        future.result()


# Numba's own thread pools abort either under concurrent callers or after a fork.
@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="diagres")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
