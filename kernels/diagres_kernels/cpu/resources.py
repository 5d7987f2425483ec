"""Threads and memory for the CPU kernels."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor
from torch.nn import Parameter

_CACHE_LINE = 64
_TYPE_STRINGS = {
    getattr(torch, name): np.dtype(name).str
    for name in ("float32", "float64", "complex64", "complex128", "int64")
}


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that starts on a cache line.

    Page faults dominate a large scan. NumPy asks for huge pages, and `torch.empty` does not.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class _Borrowed:
    """Shows a tensor's memory to NumPy, and keeps it alive."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.__array_interface__ = {
            "shape": tuple(tensor.shape),
            "typestr": _TYPE_STRINGS[tensor.dtype],
            "data": (tensor.data_ptr(), False),
            "version": 3,
        }


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous view. ``Tensor.numpy`` would leave the caller's tensor unresizable for good."""
    tensor = tensor.contiguous()
    is_plain = type(tensor) in (Tensor, Parameter) and not (tensor.is_conj() or tensor.is_neg())
    if is_plain and tensor.is_cpu and tensor.dtype in _TYPE_STRINGS and tensor.data_ptr():
        return np.asarray(_Borrowed(tensor))
    return tensor.detach().clone().numpy(force=True)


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
