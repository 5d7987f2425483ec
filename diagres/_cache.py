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
        self.layout = (tensor.dtype, tensor.shape, tensor.device)
        self.content = bytearray(_memory(tensor)) if is_in_memory(tensor) else tensor.clone()

    def matches(self, tensor: Tensor) -> bool:
        if (tensor.dtype, tensor.shape, tensor.device) != self.layout:
            return False
        if isinstance(self.content, Tensor):
            return torch.equal(self.content, tensor)
        return is_in_memory(tensor) and self.content == _memory(tensor)


class Cache(Generic[Value]):
    """One value for each owner. It is kept apart from the owner, so copies and pickles omit it."""

    def __init__(self) -> None:
        self._entries: weakref.WeakKeyDictionary[nn.Module, tuple[list[_Snapshot], Value]]
        self._entries = weakref.WeakKeyDictionary()

    def get(
        self, owner: nn.Module, sources: Sequence[Tensor], derive: Callable[[], Value]
    ) -> Value:
        """``derive`` must return a value that shares no memory with the sources."""
        entry = self._entries.get(owner)
        if (
            entry
            and len(entry[0]) == len(sources)
            and all(map(_Snapshot.matches, entry[0], sources))
        ):
            return entry[1]
        with torch.inference_mode(False), torch.no_grad():  # so that any later call may use it
            entry = self._entries[owner] = [_Snapshot(source) for source in sources], derive()
        return entry[1]


def is_in_memory(tensor: Tensor) -> bool:
    """Whether a tensor's numbers are simply the bytes at its address."""
    return (
        type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_cpu
        and tensor.is_contiguous()
        and not (tensor.is_conj() or tensor.is_neg())
        and (tensor.data_ptr() != 0 or not tensor.numel())
    )


def _memory(tensor: Tensor) -> "ctypes.Array[ctypes.c_char]":
    return (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())
