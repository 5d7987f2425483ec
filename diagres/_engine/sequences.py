"""Users' sequences in any accepted form, read in blocks of bounded size."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from diagres import _checks
from diagres._arrays import Names, by_name, column_names, real_array, real_tensor
from diagres._engine.scaling import Units
from diagres._precision import converted, widest_dtype
from diagres._types import Array, Data
from diagres._warnings import DataWarning, warn
from diagres.ops.lengths import Lengths, checked_lengths, valid_steps
from diagres.reservoirs import Reservoir
from diagres_kernels.layout import sent

BLOCK_ELEMENTS = 1 << 21  # states held at once: 16 MB in float64
DEVICE_ELEMENTS = 1 << 27  # enough to fill a GPU, and to make each launch worth its cost
_MIN_BLOCK_STEPS = 32
# On a device, up to this many sequences are copied one by one. More are gathered or scattered
# together, which takes about this many launches.
_FEW_SEQUENCES = 4


class Block(NamedTuple):
    """Steps ``start`` to ``start + steps`` of some sequences, of which ``lengths`` are real."""

    indices: Tensor
    start: int
    steps: int
    lengths: Tensor

    @property
    def ragged_lengths(self) -> Tensor | None:
        return None if int(self.lengths.min()) == self.steps else self.lengths

    def on(self, device: torch.device) -> slice | Tensor:
        """The indices, as a slice if they are consecutive: that needs no copy and no gather."""
        indices = self.indices.tolist()
        is_run = indices == list(range(indices[0], indices[0] + len(indices)))
        return slice(indices[0], indices[-1] + 1) if is_run else sent(self.indices, device)

    def valid(self, device: torch.device) -> Tensor:
        return valid_steps(sent(self.lengths, device), self.steps)


class Sequences:
    """One sequence, a batch, or a list of sequences. Arrays are read only a block at a time."""

    def __init__(
        self,
        name: str,
        data: Data,
        width: int,
        lengths: Lengths | None = None,
        names: Names = None,
        hint: str = "",
    ) -> None:
        """Data frames give their columns ``names``. ``hint`` ends the error for a wrong shape."""
        self.name = name
        self.width = width
        self.units = Units()
        self._hint = hint
        data = unboxed(data)
        self.is_list = _is_list_of_sequences(data, width)
        first = data[0] if self.is_list and isinstance(data, Sequence) and data else data
        self.names = list(names) if names else column_names(first)
        self._joined: Tensor | None = None  # the tensor that a list of results are views of
        self.items: Any  # a list of arrays (time, width), or one array (batch, time, width)
        if self.is_list and isinstance(data, Sequence):
            if lengths is not None:
                raise ValueError(f"lengths is for a padded batch, but {name} is a list")
            self.items = [self._array(f"{name}[{i}]", item, 2) for i, item in enumerate(data)]
            self.is_single = False
            self.lengths = torch.tensor([len(item) for item in self.items], device="cpu").long()
            return
        array = self._array(name, data, 3)
        self.is_single = array.ndim == 2
        self.items = array[None] if self.is_single else array
        batch, steps = self.items.shape[:2]
        self.lengths = torch.full((batch,), steps, device="cpu")
        if lengths is not None:
            self.lengths = checked_lengths(lengths, batch, steps, torch.device("cpu"))

    @property
    def total_steps(self) -> int:
        return int(self.lengths.sum())

    def __len__(self) -> int:
        return len(self.items)

    def check_aligned(self, other: "Sequences") -> None:
        if not torch.equal(self.lengths, other.lengths):
            raise ValueError(
                f"{other.name} must have the same sequences and steps as {self.name}: "
                f"expected {self.describe()}, got {other.describe()}"
            )

    def check_not_empty(self) -> None:
        longest = max(self.lengths.tolist(), default=0)
        checked_lengths(self.lengths, len(self), longest, self.lengths.device, allow_empty=False)

    def warn_if_single_steps(self) -> None:
        if self.is_list and len(self) > 2 and bool((self.lengths == 1).all()):
            warn(
                DataWarning,
                f"{self.name} is a list of {len(self)} sequences of one step each, between which "
                "the model remembers nothing; if it is one series, join it with numpy.concatenate",
            )

    def blocks(self, rows: int, cut: int = 0, sequences: int | None = None) -> Iterator[Block]:
        """Cover the data in time order with blocks of at most ``rows`` steps and ``sequences``.

        No block spans the step ``cut``.
        """
        order = self.lengths.argsort(descending=True, stable=True)
        for group in order.split(max(1, min(rows // _MIN_BLOCK_STEPS, sequences or rows))):
            start = 0
            while len(group := group[self.lengths[group] > start]):
                remaining = self.lengths[group] - start
                steps = min(int(remaining[0]), max(1, rows // len(group)))
                steps = min(steps, cut - start) if start < cut else steps
                yield Block(group, start, steps, remaining.clamp(max=steps))
                start += steps

    def scaled(self, units: Units) -> "Sequences":
        """Return the same data, which `read` then gives in standard units."""
        result = copy.copy(self)
        result.units = units
        return result

    def read(self, block: Block, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return a copy of the block, (sequences, steps, width), padded with zeros."""
        window = slice(block.start, block.start + block.steps)
        exact = dtype if self.units.mean is None else self.units.mean.dtype
        if self.is_list:
            parts = [real_tensor(self.name, self.items[i][window]) for i in block.indices.tolist()]
            values = _padded(parts, exact)
        else:
            values = real_tensor(self.name, self._rows_of(block, window))
        scaled_on = device if self.units.mean is None else self.units.mean.device
        if values.device != scaled_on and exact == torch.float64:  # the source may have none
            values = sent(values, scaled_on)
        values = sent(values.to(exact, copy=True), scaled_on)
        values = sent(self.units.to_standard(values, dtype), device)
        if block.ragged_lengths is not None:
            values.masked_fill_(~block.valid(device)[..., None], 0)
        return values

    def on_host(self) -> "Sequences":
        """Return the same data, copied from its device if it is on one."""
        result = self.scaled(Units())

        def moved(array: Tensor | np.ndarray) -> Tensor | np.ndarray:
            return array.cpu() if isinstance(array, Tensor) else array

        result.items = list(map(moved, self.items)) if self.is_list else moved(self.items)
        return result

    def first(self, steps: int) -> "Sequences":
        result = copy.copy(self)
        result.lengths = self.lengths.clamp(max=steps)
        return result

    def subset(self, indices: Tensor) -> "Sequences":
        """Return some of the sequences, as a list of views."""
        chosen = zip(indices.tolist(), self.lengths[indices].tolist(), strict=True)
        return Sequences(self.name, [self.items[i][:length] for i, length in chosen], self.width)

    def part(self, steps: slice, columns: slice = slice(None)) -> "Sequences":
        """Return the same slice of every sequence, which must not be padded."""
        width = len(range(self.width)[columns])
        if self.is_list:
            return Sequences(self.name, [item[steps, columns] for item in self.items], width)
        return Sequences(self.name, self.items[:, steps, columns], width)

    def padded(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Read everything at once, (sequences, longest, width)."""
        everything = Block(
            torch.arange(len(self), device="cpu"), 0, int(self.lengths.max()), self.lengths
        )
        return self.read(everything, dtype, device)

    def rows(self) -> Tensor:
        """Every real step, (steps, width), in float64 on the CPU."""
        values = self.padded(torch.float64, torch.device("cpu"))
        return values[valid_steps(self.lengths, values.shape[1])]

    def like(self, width: int, dtype: torch.dtype, device: torch.device) -> "Sequences":
        """Return zeroed sequences of the same form, to `write` results into."""
        steps = int(self.lengths.sum()) if self.is_list else len(self) * self.items.shape[1]
        size = steps * width * dtype.itemsize
        _checks.fits_in_memory("the result", size, "process the data in parts", device)
        flat = torch.zeros(steps, width, dtype=dtype, device=device)
        if self.is_list:
            result = Sequences("result", list(flat.split(self.lengths.tolist())), width)
            result._joined = flat
            return result
        padded = flat.view(*self.items.shape[:2], width)
        return Sequences("result", padded[0] if self.is_single else padded, width)

    def write(self, block: Block, values: Tensor) -> None:
        """Store a block's results, (sequences, steps, width), in sequences that `like` made."""
        if self._joined is not None and not self._joined.is_cpu and len(values) > _FEW_SEQUENCES:
            self._scatter(self._joined, block, values)
            return
        if self.is_list:
            rows = zip(block.indices.tolist(), block.lengths.tolist(), values, strict=True)
            for index, length, row in rows:
                self.items[index][block.start : block.start + length] = row[:length]
            return
        if block.ragged_lengths is not None:
            values = values.masked_fill(~block.valid(values.device)[..., None], 0)
        window = slice(block.start, block.start + block.steps)
        self.items[block.on(self.items.device), window] = values.to(self.items.dtype)

    def unwrap(self) -> Tensor | list[Tensor]:
        return self.items[0] if self.is_single else self.items

    def _scatter(self, joined: Tensor, block: Block, values: Tensor) -> None:
        """Write all of a block's sequences at once. The host knows where each step belongs."""
        sequence, step = valid_steps(block.lengths, block.steps).nonzero().T
        starts = self.lengths.cumsum(0) - self.lengths
        places = starts[block.indices][sequence] + block.start + step
        sequence, step, places = sent(torch.stack([sequence, step, places]), joined.device)
        joined[places] = values[sequence, step].to(joined.dtype)

    def _rows_of(self, block: Block, window: slice) -> Tensor | np.ndarray:
        if isinstance(self.items, Tensor):
            return self.items[block.on(self.items.device), window]
        rows = block.on(block.indices.device)
        return self.items[rows if isinstance(rows, slice) else rows.numpy(), window]

    def _array(self, name: str, data: object, max_rank: int) -> Tensor | np.ndarray:
        array = real_array(name, by_name(name, data, self.names))
        array = array.detach() if isinstance(array, Tensor) else array
        if array.ndim == 1 and self.width == 1:
            array = array[:, None]
        if not 2 <= array.ndim <= max_rank or array.shape[-1] != self.width:
            batched = f" or (batch, time, {self.width})" if max_rank == 3 else ""
            raise ValueError(
                f"{name} must have shape (time, {self.width}){batched}, got {tuple(array.shape)}"
                + self._hint
            )
        return array

    def describe(self) -> str:
        shown = ", ".join(map(str, self.lengths[:8].tolist())) + (", ..." if len(self) > 8 else "")
        return f"{len(self)} of length {shown}"


def cases(name: str, data: Data, width: int | None = None, lengths: Any = None) -> Sequences:
    """Read one sequence for each case: (cases, time), (cases, time, width), or a list of them."""
    data = unboxed(data)
    if isinstance(data, list | tuple):
        names = column_names(data[0]) if data else None
        frames = [by_name(f"{name}[{i}]", item, names) for i, item in enumerate(data)]
        items = [real_array(f"{name}[{i}]", item) for i, item in enumerate(frames)]
        data = items
        shape = (len(items), *items[0].shape) if items else (0,)
    else:
        array = real_array(name, data)
        data = array[..., None] if array.ndim == 2 else array
        shape = tuple(array.shape)
    if len(shape) not in (2, 3) or not shape[0]:
        raise ValueError(
            f"{name} must have shape (cases, time) or (cases, time, channels), or be a list of "
            f"sequences; got {shape}"
        )
    result = Sequences(name, data, width or (shape[2] if len(shape) == 3 else 1), lengths)
    result.check_not_empty()
    return result


def starting_states(reservoir: Reservoir, shape: tuple[int, int], state: Array | None) -> Tensor:
    """Check a user's state, and give it the reservoir's dtype and device; zero by default."""
    if state is None:
        return torch.zeros(shape[1], dtype=reservoir.dtype, device=reservoir.device).expand(shape)
    state = converted(torch.as_tensor(state).detach(), reservoir.device, reservoir.dtype)
    if state.shape not in (shape, shape[1:]):
        raise ValueError(f"state must have shape {shape} or {shape[1:]}, got {tuple(state.shape)}")
    _checks.finite("state", state)
    return state.expand(shape)


def block_rows(width: int, device: torch.device | None = None) -> int:
    """A CPU's blocks suit its caches. A device's are as large as its memory easily allows."""
    if device is None or device.type == "cpu":
        return max(1, BLOCK_ELEMENTS // width)
    # A power of two, so that a little more or less free memory seldom changes the rounding.
    affordable = 2 ** int(math.log2(max(BLOCK_ELEMENTS, free_memory(device) / 64)))
    return max(1, min(DEVICE_ELEMENTS, affordable) // width)


def free_memory(device: torch.device) -> float:
    if device.type != "cuda":
        return 2e9
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _padded(parts: list[Tensor], dtype: torch.dtype) -> Tensor:
    """Stack a block's sequences where the first one is, so that the host sends a single piece.

    What stands in the padding is left to the caller.
    """
    home = parts[0].device
    dtype = dtype if widest_dtype(home) == torch.float64 else torch.float32
    is_uniform = len({(part.device, part.dtype) for part in parts}) == 1
    if home.type == "cpu" or len(parts) <= _FEW_SEQUENCES or not is_uniform:
        return pad_sequence([converted(part, home, dtype) for part in parts], batch_first=True)
    return _gathered(parts).to(dtype)


def _gathered(parts: list[Tensor]) -> Tensor:
    """`pad_sequence` in a fixed number of launches. The padding holds other sequences' steps."""
    joined = torch.cat(parts)
    sizes = torch.tensor([len(part) for part in parts], device="cpu")
    starts = sent(sizes.cumsum(0) - sizes, joined.device)
    places = starts[:, None] + torch.arange(int(sizes.max()), device=joined.device)
    return joined[places.clamp(max=len(joined) - 1)]


def _is_list_of_sequences(data: Data, width: int) -> bool:
    """Lists of plain numbers, and of rows of plain numbers, are one sequence."""
    if not isinstance(data, list | tuple):
        return False
    if not data:
        return True
    first = data[0]
    if isinstance(first, list | tuple):
        is_row = not first or np.ndim(first[0]) == 0
        return not (is_row and all(np.shape(item) == (width,) for item in data))
    return getattr(first, "ndim", 0) > 0


def unboxed(data: Data) -> Data:
    """An object array or a pandas Series may hold sequences of different lengths."""
    if getattr(data, "dtype", None) == np.dtype(object) and getattr(data, "ndim", 0) == 1:
        items = list(np.asarray(data))
        return items if items and np.ndim(items[0]) else data
    return data
