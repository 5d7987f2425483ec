"""The settings and parameters of a recurrent layer, laid out as those of `nn.GRU` are."""

import warnings
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import Device, KeepsPrecision, at_least_single, generator, learned, overwrite
from diagres._types import Settings
from diagres.ops import backends
from diagres_kernels.cells import Weights

Shapes = dict[str, tuple[int, ...]]

_GRU_DEFAULTS = {
    "num_layers": 1,
    "bias": True,
    "batch_first": False,
    "dropout": 0,
    "bidirectional": False,
}


class CellStack(KeepsPrecision):
    """A stack of cells, one for each layer and direction. A subclass says what a cell is.

    As in `nn.GRU`, a cell's parameters carry a suffix such as ``_l0`` or ``_l1_reverse``.
    """

    mode, proj_size = "GRU", 0  # so that code which asks does not expect an LSTM's pair of states
    origin: Tensor  # each unit's time scale at the start, the same in every cell
    _is_gated: ClassVar[bool]
    _precise: ClassVar[tuple[str, ...]] = ()  # parameters that keep at least float32

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        backend: str = "auto",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.input_size = _checks.integer("input_size", input_size)
        self.hidden_size = _checks.integer("hidden_size", hidden_size)
        self.num_layers = _checks.integer("num_layers", num_layers)
        self.bias = bool(bias)
        self.batch_first = bool(batch_first)
        self.dropout = _checks.number("dropout", dropout, 0, 1)
        self.bidirectional = bool(bidirectional)
        self.backend = _checks.choice("backend", backend, backends.BACKENDS)
        if dropout and num_layers == 1:
            warnings.warn("dropout acts between layers, so it needs num_layers > 1", stacklevel=2)
        self._allocate(device, _checks.real_dtype(dtype))
        self._draw(generator(seed))

    def reset_parameters(self) -> None:
        """Draw all the weights again, following `torch.manual_seed`."""
        self._draw(generator(None))

    def flatten_parameters(self) -> None:
        """Do nothing: only cuDNN needs its weights in one block."""

    @property
    def all_weights(self) -> list[list[Tensor]]:
        """The parameters of each layer and direction."""
        names = self._shapes(self.input_size)
        return [[getattr(self, name + suffix) for name in names] for suffix in self._suffixes()]

    def settings(self) -> Settings:
        names = ["input_size", "hidden_size", "num_layers", "bias", "batch_first", "bidirectional"]
        between_layers = self.dropout if self.num_layers > 1 else 0.0
        return {n: getattr(self, n) for n in [*names, "backend"]} | {"dropout": between_layers}

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in _GRU_DEFAULTS}
        changed = [f"{n}={value}" for n, value in values.items() if value != _GRU_DEFAULTS[n]]
        return ", ".join([str(self.input_size), str(self.hidden_size), *changed])

    # What a subclass provides.

    def _shapes(self, inputs: int) -> Shapes:
        """The parameters of a cell that has so many inputs."""
        raise NotImplementedError

    def _first_values(self, shapes: Shapes, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the parameters of one cell."""
        raise NotImplementedError

    def _origin(self) -> np.ndarray:
        raise NotImplementedError

    def _constants(self) -> dict[str, np.ndarray]:
        """The buffers, which all cells share."""
        return {"origin": self._origin()}

    def _example(self) -> Tensor:
        """A parameter with the model's dtype and device."""
        raise NotImplementedError

    def _pairs(self) -> list[int]:
        """The conjugate pairs in each bank."""
        raise NotImplementedError

    def _weights(self, suffix: str) -> Weights:
        """One cell's parameters, as its equations take them."""
        raise NotImplementedError

    # Parameters.

    @property
    def _directions(self) -> int:
        return 2 if self.bidirectional else 1

    @property
    def _never_below(self) -> dict[str, torch.dtype]:
        names = [name + suffix for suffix in self._suffixes() for name in self._precise]
        return dict.fromkeys(["origin", *names], torch.float32)

    def _suffixes(self) -> list[str]:
        """Of each cell, in the order of ``hx``."""
        directions = ("", "_reverse")[: self._directions]
        return [f"_l{layer}{way}" for layer in range(self.num_layers) for way in directions]

    def _cell_shapes(self) -> dict[str, Shapes]:
        below = self._directions * self.hidden_size
        return {
            suffix: self._shapes(self.input_size if index < self._directions else below)
            for index, suffix in enumerate(self._suffixes())
        }

    def _allocate(self, device: Device, dtype: torch.dtype) -> None:
        wide = at_least_single(dtype)
        for name, constants in self._constants().items():
            precision = wide if name in self._never_below else dtype
            self.register_buffer(name, torch.empty(len(constants), device=device, dtype=precision))
        for suffix, shapes in self._cell_shapes().items():
            for name, shape in shapes.items():
                precision = wide if name in self._precise else dtype
                values = torch.empty(shape, device=device, dtype=precision)
                self.register_parameter(name + suffix, learned(values))

    def _draw(self, rng: np.random.Generator) -> None:
        for name, constants in self._constants().items():
            overwrite(getattr(self, name), constants)
        for suffix, shapes in self._cell_shapes().items():
            for name, values in self._first_values(shapes, rng).items():
                overwrite(getattr(self, name + suffix), values)

    def _precise_origin(self) -> Tensor:
        """FSDP may have cast the buffer behind the module's back."""
        origin = self.origin
        wide = at_least_single(origin.dtype)
        return origin if origin.dtype == wide else origin.to(wide)
