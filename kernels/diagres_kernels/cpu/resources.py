"""Memory for the CPU kernels."""

import collections
import contextlib
import ctypes
import math
import sys

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from diagres_kernels.cpu import half

# A training step frees three outputs: the states and two gradients. This keeps those of 340 MB.
MAX_SPARE_BYTES = 1 << 30
_MIN_RECYCLED_BYTES, _MAX_BYTES_BESIDE_SPARES = 1 << 17, 1 << 24
_spare: collections.deque[np.ndarray] = collections.deque(maxlen=64)
_CACHE_LINE = 64
_DTYPES = {
    getattr(torch, name): np.dtype(name)
    for name in ("float32", "float64", "complex64", "complex128", "int64", "bool")
} | half.BITS
_FLOATS = {size: np.dtype(f"f{size}") for size in (2, 4, 8)}


class _Memory(ctypes.Array[ctypes.c_char]):
    """Shows NumPy the bytes from an address on, and keeps their owner alive as long as any view."""

    _type_, _length_ = ctypes.c_char, sys.maxsize  # an array over it brings its own shape
    owner: object

    @classmethod
    def view(
        cls, owner: object, address: int, shape: tuple[int, ...], dtype: np.dtype
    ) -> np.ndarray:
        memory = cls.from_address(address)
        memory.owner = owner
        return np.ndarray(shape, dtype, memory)  # type: ignore[arg-type]


class _Recycled(_Memory):
    owner: np.ndarray
    spare, limit = _spare, MAX_SPARE_BYTES  # the module's globals may be gone when Python exits
    slack = _CACHE_LINE  # for alignment; counted, it would keep two outputs of 512 MB from fitting

    def __del__(self) -> None:
        spare, limit = self.spare, self.limit
        if self.owner.nbytes <= limit:
            spare.append(self.owner)
        try:
            while sum(raw.nbytes - self.slack for raw in list(spare)) > limit:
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
    return _Recycled.view(raw, address + -address % _CACHE_LINE, shape, dtype)


def per_thread(threads: int, rows: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Zeros, (threads, rows, width), with spare rows so that no two share a cache line."""
    spare = -(-_CACHE_LINE // max(1, width * dtype.itemsize))
    result = allocate((threads, rows + spare, width), dtype)
    result.fill(0)
    return result


def scratch(threads: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Uninitialised room for each thread. Rows of whole vectors then share no cache line."""
    if threads == 1:
        return np.empty((1, *shape), dtype)
    size = threads * math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(raw)) % _CACHE_LINE  # type: ignore[arg-type]
    return np.ndarray((threads, *shape), dtype, raw, offset)


def new_tensor(shape: tuple[int, ...], dtype: torch.dtype) -> tuple[Tensor, np.ndarray]:
    """`allocate`, as a tensor and as the array that a kernel takes."""
    array = allocate(shape, _FLOATS[dtype.itemsize])
    if dtype not in half.BITS:
        return torch.from_numpy(array), array
    return torch.from_numpy(array).view(dtype), array.view(half.BITS[dtype])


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


def plain_address(tensor: Tensor) -> int:
    """Where the numbers lie, in order and as they are meant; 0 if there is no such place."""
    is_plain = type(tensor) in (Tensor, Parameter) and tensor.is_cpu and tensor.is_contiguous()
    is_lazy = tensor.is_neg() or (tensor.dtype.is_complex and tensor.is_conj())
    return tensor.data_ptr() if is_plain and not is_lazy else 0


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous view. ``Tensor.numpy`` would leave the caller's tensor unresizable for good."""
    tensor, dtype = tensor.contiguous(), _DTYPES.get(tensor.dtype)
    if dtype is None or not (address := plain_address(tensor)):
        copy = tensor.detach().clone()
        if tensor.dtype in half.BITS:
            return copy.view(torch.int16).numpy().view(half.BITS[tensor.dtype])
        return copy.numpy(force=True)
    return _Memory.view(tensor, address, tensor.shape, dtype)
