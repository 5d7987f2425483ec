"""Memory for the CPU kernels."""

import collections
import contextlib
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

MAX_SPARE_BYTES = 1 << 29
_MIN_RECYCLED_BYTES, _MAX_BYTES_BESIDE_SPARES = 1 << 17, 1 << 24
_spare: collections.deque[np.ndarray] = collections.deque(maxlen=16)
_CACHE_LINE = 64
_TYPE_STRINGS = {
    getattr(torch, name): np.dtype(name).str
    for name in ("float32", "float64", "complex64", "complex128", "int64")
}


class _Borrowed:
    """Shows memory to NumPy, and keeps its owner alive for as long as any view of it."""

    def __init__(self, owner: object, address: int, shape: tuple[int, ...], dtype: str) -> None:
        self.owner = owner
        self.__array_interface__ = {
            "shape": shape,
            "typestr": dtype,
            "data": (address, False),
            "version": 3,
        }


class _Recycled(_Borrowed):
    owner: np.ndarray
    spare, limit = _spare, MAX_SPARE_BYTES  # the module's globals may be gone when Python exits

    def __del__(self) -> None:
        spare, limit = self.spare, self.limit
        if self.owner.nbytes <= limit:
            spare.append(self.owner)
        try:
            while sum(raw.nbytes for raw in list(spare)) > limit:
                spare.popleft()
        except IndexError:  # another thread took the last
            pass


def allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array, which starts on a cache line unless it is small.

    Page faults dominate a large scan. So memory that was freed lately is used again, and new memory
    comes from NumPy, which unlike `torch.empty` asks for huge pages.
    """
    size = math.prod(shape) * dtype.itemsize + _CACHE_LINE
    if size < _MIN_RECYCLED_BYTES:
        return np.empty(shape, dtype)
    raw = _take_spare(size)
    address = raw.ctypes.data
    return np.asarray(_Recycled(raw, address + -address % _CACHE_LINE, shape, dtype.str))


def release_memory() -> None:
    """Give back the freed outputs that the CPU kernels keep for their next calls."""
    _spare.clear()


def _take_spare(size: int) -> np.ndarray:
    """Each deque operation is atomic, and a finaliser may run inside any lock, so there is none."""
    with contextlib.suppress(IndexError):
        for _ in range(len(_spare)):
            if size <= len(raw := _spare.pop()) <= 1.25 * size:
                return raw
            _spare.appendleft(raw)
    if size > _MAX_BYTES_BESIDE_SPARES:  # so that spares never raise a large peak
        release_memory()
    return np.empty(size, np.uint8)


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous view. ``Tensor.numpy`` would leave the caller's tensor unresizable for good."""
    tensor = tensor.contiguous()
    is_plain = type(tensor) in (Tensor, Parameter) and not (tensor.is_conj() or tensor.is_neg())
    if (
        is_plain
        and tensor.is_cpu
        and (dtype := _TYPE_STRINGS.get(tensor.dtype))
        and tensor.data_ptr()
    ):
        return np.asarray(_Borrowed(tensor, tensor.data_ptr(), tuple(tensor.shape), dtype))
    return tensor.detach().clone().numpy(force=True)
