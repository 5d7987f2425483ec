"""Memory for the CPU kernels."""

import collections
import contextlib
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter
from torch.utils.dlpack import to_dlpack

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
    tensor, dtype = tensor.contiguous(), _TYPE_STRINGS.get(tensor.dtype)
    is_plain = type(tensor) in (Tensor, Parameter) and not (tensor.is_conj() or tensor.is_neg())
    if is_plain and dtype and tensor.is_cpu and (address := tensor.data_ptr()):
        return np.asarray(_Borrowed(tensor, address, tensor.shape, dtype))
    return tensor.detach().clone().numpy(force=True)


class _Exported:
    """DLPack without `Tensor.__dlpack__`, whose checks cost more than a small kernel."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __dlpack__(self, **_: object) -> object:
        return to_dlpack(self.tensor)


def to_read(tensor: Tensor) -> np.ndarray:
    """`as_array` at a third of the cost, and read-only, which Numba takes for another type."""
    if type(tensor) not in (Tensor, Parameter) or tensor.is_conj() or tensor.is_neg():
        return as_array(tensor)
    return np.from_dlpack(_Exported(tensor.contiguous()))  # type: ignore[arg-type]
