"""Keep a value that is derived from tensors, for as long as they hold the same numbers.

Version counters miss edits through ``.data``, NumPy views and fused optimisers. Comparing the
contents misses nothing, and costs less than one torch call for a small tensor.
"""

import ctypes
import itertools
import operator
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")
_PLAIN = {Tensor, nn.Parameter}
_TABLES = operator.attrgetter(
    "_modules", "_parameters", "_buffers", "_forward_hooks", "_forward_pre_hooks"
)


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
        entry = self._entries.get(owner)
        tensors = [t for t in sources if t is not None]
        if entry and entry[0] == settings and entry[1].matches(tensors):
            return entry[2]
        with torch.inference_mode(False), torch.no_grad():  # so that any later call may use it
            entry = self._entries[owner] = settings, _Snapshot(tensors), derive()
        return entry[2]


class Watch:
    """Tells whether a module is as it was: each attribute in its tree, and the given tensors."""

    def __init__(
        self, module: nn.Module, sources: Iterable[Tensor | None], ignored: nn.Module | None = None
    ) -> None:
        self.tensors = [tensor for tensor in sources if tensor is not None]
        parts = [part for part in module.modules() if part is not ignored]
        tables = [table for part in parts for table in (vars(part), *_TABLES(part))]
        self._snapshot = _Snapshot(self.tensors)
        # Equality is the faster test, but would take a new tensor for the old, or raise.
        self._tables = [table for table in tables if not _holds_tensors(table)]
        self._copies = [dict(table) for table in self._tables]
        self._views = [table.values() for table in tables if _holds_tensors(table)]
        self._identities = list(map(id, itertools.chain(*self._views)))
        self._alive = list(itertools.chain(*self._views))  # so that no other object gets their id

    def is_unchanged(self) -> bool:
        try:
            is_equal = self._copies == self._tables
        except (RuntimeError, ValueError):  # an array has taken some value's place
            return False
        return (
            is_equal
            and list(map(id, itertools.chain(*self._views))) == self._identities
            and self._snapshot.matches(self.tensors)
        )


def _holds_tensors(table: dict[str, object]) -> bool:
    return any(isinstance(value, Tensor) for value in table.values())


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
