"""What ``diagres check`` computes: each kernel's work, beside the same work as a plain loop.

To cover a new kernel, write a function that returns a `Problem`, and add it to `CASES`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from diagres.ops import backends, cascade, reductions
from diagres.ops.packed import packed_scan
from diagres_kernels import layout, reference

RADIUS = 0.999  # a wrong carry shows only if a state lasts until the next chunk
INPUTS = 2  # few enough that every backend fuses the projection


class Source:
    """Seeded random operands on the CPU, for a (batch, time, width) and a dtype."""

    def __init__(self, shape: tuple[int, int, int], dtype: torch.dtype) -> None:
        self.batch, self.steps, self.width = shape
        self.pairs = self.width // 3
        self.dtype = dtype
        self.generator = torch.Generator().manual_seed(0)

    def normal(self, *size: int) -> Tensor:
        return torch.randn(size, generator=self.generator, dtype=self.dtype)

    def sequences(self, width: int) -> Tensor:
        return self.normal(self.batch, self.steps, width)

    def eigenvalues(self) -> Tensor:
        modes = layout.unpack(self.normal(self.width), self.pairs)
        return layout.pack(RADIUS * modes.sgn(), self.pairs)

    def reservoir(self) -> list[Tensor]:
        """Eigenvalues, a narrow input, its weight and an initial state."""
        weight = self.normal(INPUTS, self.width)
        initial = self.normal(self.batch, self.width)
        return [self.eigenvalues(), self.sequences(INPUTS), weight, initial]

    def lengths(self) -> Tensor:
        """The first sequence is whole, and each of the others is shorter."""
        return self.steps // torch.arange(1, self.batch + 1)


class Problem(NamedTuple):
    """``run(backend, *operands)`` on a device must equal ``loop(*operands)`` in float64.

    The gradients of the operands that require them must agree too.
    """

    operands: list[Tensor]
    run: Callable[..., tuple[Tensor, ...]]
    loop: Callable[..., tuple[Tensor, ...]]


class Case(NamedTuple):
    name: str
    build: Callable[[Source], Problem]
    in_float64: bool = False  # as well as in float32
    needs: str = "scan"  # a backend that has no function of this name is not given the case
    shape: tuple[int, int, int] | None = None  # for a kernel with one tile, the only shape to try


def _packed_loop(
    eigenvalues: Tensor, drive: Tensor, initial: Tensor, pairs: int, reverse: bool = False
) -> Tensor:
    eigenvalues, drive, initial = (layout.unpack(t, pairs) for t in (eigenvalues, drive, initial))
    return layout.pack(reference.scan(eigenvalues, drive, initial, reverse), pairs)


def _full_width(source: Source, narrow: torch.dtype | None = None) -> Problem:
    """In reverse. Half precision is stored directly only when there is no gradient."""
    x = source.sequences(source.width).to(narrow or source.dtype)
    operands = [source.eigenvalues(), x, source.normal(source.batch, source.width)]

    def run(backend: str, eigenvalues: Tensor, x: Tensor, initial: Tensor) -> tuple[Tensor]:
        return (packed_scan(eigenvalues, x, None, initial, source.pairs, True, backend, narrow),)

    def loop(eigenvalues: Tensor, x: Tensor, initial: Tensor) -> tuple[Tensor]:
        return (_packed_loop(eigenvalues, x, initial, source.pairs, reverse=True),)

    return Problem([operand.requires_grad_(narrow is None) for operand in operands], run, loop)


def _projected(source: Source) -> Problem:
    """The input needs no gradient, so the backward pass sums the weight's and stores no adjoint."""
    operands = source.reservoir()
    eigenvalues, _, weight, initial = operands
    for operand in (eigenvalues, weight, initial):
        operand.requires_grad_()

    def run(backend: str, eigenvalues: Tensor, x: Tensor, *rest: Tensor) -> tuple[Tensor]:
        weight, initial = rest
        return (packed_scan(eigenvalues, x, weight, initial, source.pairs, False, backend),)

    def loop(eigenvalues: Tensor, x: Tensor, weight: Tensor, initial: Tensor) -> tuple[Tensor]:
        return (_packed_loop(eigenvalues, x @ weight, initial, source.pairs),)

    return Problem(operands, run, loop)


def _reduced(source: Source, name: str) -> Problem:
    """A fit's "probe" or a prediction's "read_out", on sequences of unequal lengths."""
    terms = 3
    lengths = source.lengths()
    is_valid = (torch.arange(source.steps) < lengths[:, None])[..., None]
    is_probe = name == "probe"
    last = source.sequences(terms) * is_valid if is_probe else source.normal(source.width, terms)

    def run(backend: str, *operands: Tensor) -> tuple[Tensor, Tensor]:
        *reservoir, last = operands
        reduce = reductions.reduction(name, backend, last.device, INPUTS + terms)
        result, final = reduce(*reservoir, source.pairs, lengths.to(last.device), last)
        return result if is_probe else result.where(is_valid.to(last.device), 0), final

    def loop(*operands: Tensor) -> tuple[Tensor, Tensor]:
        eigenvalues, x, weight, initial, last = operands
        states = _packed_loop(eigenvalues, x @ weight, initial, source.pairs) * is_valid
        result = torch.einsum("btp,btw->pw", last, states) if is_probe else states @ last
        return result, states[torch.arange(source.batch), lengths - 1]

    return Problem([*source.reservoir(), last], run, loop)


def _cascade(source: Source) -> Problem:
    layers = 2
    coupling = 0.1  # weak, so that the second layer does not magnify the rounding of the first
    leak = 0.5
    operands = [
        torch.stack([source.eigenvalues() for _ in range(layers)]),
        source.sequences(INPUTS),
        source.normal(layers, INPUTS, source.width),
        source.normal(source.batch, layers, source.width),
    ]

    def run(backend: str, eigenvalues: Tensor, x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        weights, initial = rest
        pairs = [source.pairs] * layers
        return cascade.cascade(
            eigenvalues, x, weights, initial, pairs, None, coupling, leak, backend
        )

    def loop(*operands: Tensor) -> tuple[Tensor, Tensor]:
        eigenvalues, x, weights, initial = operands
        below = x.new_zeros(())
        finals = []
        for layer, start in enumerate(initial.unbind(1)):
            drive = leak * torch.tanh(x @ weights[layer] + coupling * below)
            states = _packed_loop(eigenvalues[layer], drive, start, source.pairs)
            below = torch.cat([start[:, None], states[:, :-1]], 1)
            finals.append(states[:, -1])
        return states, torch.stack(finals, 1)

    return Problem(operands, run, loop)


def _per_step(
    source: Source,
    is_complex: bool = False,
    is_shared: bool = False,
    narrow: torch.dtype | None = None,
) -> Problem:
    """Complex modes go in reverse. A shared eigenvalue serves all modes and sequences."""
    pairs = source.width // 2 if is_complex else 0
    width = 2 * pairs or source.width
    gates = source.normal(1, source.steps, 1) if is_shared else source.sequences(width)
    gates = layout.pack(RADIUS * layout.unpack(gates, pairs).sgn(), pairs)
    stored = narrow or source.dtype
    x = source.sequences(width)
    grad = source.sequences(width)
    operands = [gates.to(stored), x.to(stored), source.normal(source.batch, width), grad]

    def run(backend: str, *operands: Tensor) -> tuple[Tensor, ...]:
        gates, x, initial, grad = operands
        kernels = backends.load(backend, x.device)
        states = kernels.scan_per_step(gates, x, initial, pairs, is_complex, stored)
        if narrow:  # the backward pass needs states that were never rounded
            return (states,)
        return states, *kernels.adjoint_per_step(gates, grad, states, initial, pairs, is_complex)

    def loop(gates: Tensor, x: Tensor, initial: Tensor, grad: Tensor) -> tuple[Tensor, ...]:
        gates = gates.expand_as(x).clone().requires_grad_()
        x = x.clone().requires_grad_()
        states = _packed_loop(gates, x, initial, pairs, reverse=is_complex)
        return (states,) if narrow else (states, *torch.autograd.grad(states, (x, gates), grad))

    return Problem(operands, run, loop)


def _per_step_case(name: str, build: Callable[[Source], Problem], in_float64: bool = False) -> Case:
    return Case(f"per-step {name}", build, in_float64, needs="scan_per_step")


CASES = [
    Case("scan and adjoint", _full_width, in_float64=True),
    Case("fused projection", _projected),
    Case("float16", functools.partial(_full_width, narrow=torch.float16)),
    Case("bfloat16", functools.partial(_full_width, narrow=torch.bfloat16)),
    Case("fused probe", functools.partial(_reduced, name="probe"), in_float64=True),
    Case("fused readout", functools.partial(_reduced, name="read_out"), in_float64=True),
    Case("fused cascade", _cascade),
    _per_step_case("real", _per_step),
    _per_step_case("complex", functools.partial(_per_step, is_complex=True), in_float64=True),
    _per_step_case("shared", functools.partial(_per_step, is_shared=True)),
    _per_step_case("float16", functools.partial(_per_step, narrow=torch.float16)),
]
