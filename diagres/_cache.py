"""Keep a value that is derived from tensors, for as long as they hold the same numbers.

Version counters miss edits through ``.data``, NumPy views and fused optimisers. Comparing the
contents misses nothing, and costs less than one torch call for a small tensor.
"""

import ctypes
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")
_PLAIN = {Tensor, nn.Parameter}


class _Snapshot:
    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.places = _places(tensors) if all(tensor.is_cpu for tensor in tensors) else None
        if self.places is None:
            self.copies = [tensor.clone() for tensor in tensors]
        else:
            # These are read only after `matches` has seen live tensors at the same places.
            self.views = [_memory(tensor) for tensor in tensors]
            self.bytes = [bytearray(view) for view in self.views]

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        if self.places is not None:
            return _places(tensors) == self.places and self.bytes == self.views
        return len(tensors) == len(self.copies) and all(
            (copy.dtype, copy.device) == (tensor.dtype, tensor.device) and copy.equal(tensor)
            for copy, tensor in zip(self.copies, tensors, strict=True)
        )


class Cache(Generic[Value]):
    """One value for each owner. It is kept apart from the owner, so copies and pickles omit it."""

    def __init__(self) -> None:
        self._entries: weakref.WeakKeyDictionary[nn.Module, tuple[object, _Snapshot, Value]]
        self._entries = weakref.WeakKeyDictionary()

    def get(
        self,
        owner: nn.Module,
        sources: Iterable[Tensor | None],
        derive: Callable[[], Value],
        settings: object = None,
    ) -> Value:
        """``derive`` reads only the sources and the settings, and shares no memory with them."""
        entry, tensors = self._entries.get(owner), [t for t in sources if t is not None]
        if entry and entry[0] == settings and entry[1].matches(tensors):
            return entry[2]
        with torch.inference_mode(False), torch.no_grad():  # so that any later call may use it
            entry = self._entries[owner] = settings, _Snapshot(tensors), derive()
        return entry[2]


def _places(tensors: Sequence[Tensor]) -> list[tuple[object, ...]] | None:
    """Where the numbers lie and how they are read; None if a subclass may keep them elsewhere."""
    if not _PLAIN.issuperset(map(type, tensors)):
        return None
    return [
        (t.data_ptr(), dtype := t.dtype, t.numel(), t.stride(), dtype.is_complex and t.is_conj())
        for t in tensors
    ]


def _memory(tensor: Tensor) -> ctypes.Array[ctypes.c_char] | bytes:
    """All the bytes from a tensor's first number to its last."""
    if not tensor.data_ptr() or not tensor.numel():
        return b""
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return (ctypes.c_char * ((last + 1) * tensor.itemsize)).from_address(tensor.data_ptr())
