"""Keep a value that is derived from tensors, for as long as they hold the same numbers.

Version counters miss edits through ``.data``, NumPy views and fused optimisers. Comparing the
contents misses nothing, and costs less than one torch call for a small tensor.
"""

import ctypes
import weakref
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")


class _Snapshot:
    def __init__(self, tensor: Tensor) -> None:
        self.view = None
        if _is_plain(tensor) and tensor.is_cpu and tensor.is_contiguous() and tensor.data_ptr():
            # It is read only after `matches` has seen a live tensor at the same place.
            self.view = (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())
            self.place, self.bytes = _place(tensor), bytearray(self.view)
        else:
            self.copy = tensor.clone()

    def matches(self, tensor: Tensor) -> bool:
        if self.view is not None:
            return _is_plain(tensor) and _place(tensor) == self.place and self.bytes == self.view
        copy = self.copy
        return (copy.dtype, copy.device) == (tensor.dtype, tensor.device) and copy.equal(tensor)


class Cache(Generic[Value]):
    """One value for each owner. It is kept apart from the owner, so copies and pickles omit it."""

    def __init__(self) -> None:
        self._entries: weakref.WeakKeyDictionary[nn.Module, tuple[object, list[_Snapshot], Value]]
        self._entries = weakref.WeakKeyDictionary()

    def get(
        self,
        owner: nn.Module,
        sources: Sequence[Tensor],
        derive: Callable[[], Value],
        settings: object = None,
    ) -> Value:
        """``derive`` reads only the sources and the settings, and shares no memory with them."""
        entry, key = self._entries.get(owner), (len(sources), settings)
        if entry and entry[0] == key and all(map(_Snapshot.matches, entry[1], sources)):
            return entry[2]
        with torch.inference_mode(False), torch.no_grad():  # so that any later call may use it
            entry = self._entries[owner] = key, [_Snapshot(source) for source in sources], derive()
        return entry[2]


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) is nn.Parameter or type(tensor) is Tensor


def _place(tensor: Tensor) -> tuple[object, ...]:
    return tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.is_contiguous(), tensor.is_conj()
