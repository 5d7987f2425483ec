"""The Gram matrix of a diagonal reservoir's states, without the states.

For ``h[t] = h[t-1] A + u[t] B`` over a window, with ``C = Σ u[t]ᵀ h[t]`` and ``U = Σ u[t]ᵀ u[t]``,

    G - Aᵀ G A = CᵀB + BᵀC - BᵀUB + (first A)ᵀ(first A) - (last A)ᵀ(last A),

where ``first`` is the state before the window and ``last`` the state at its end. A diagonal A
solves this Stein equation entry by entry, so one scan that accumulates C is enough.
"""

import torch
from torch import Tensor

from diagres._engine.blocks import fold_blocks
from diagres._engine.sequences import Block, block_rows
from diagres._engine.training import TrainingData
from diagres._engine.wiring import Wiring
from diagres.ops.lengths import valid_steps
from diagres.ops.reductions import reduction
from diagres.readouts.statistics import Moments, Statistics, merge
from diagres.reservoirs.diagonal import DiagonalReservoir, System
from diagres_kernels import layout
from diagres_kernels.layout import sent

# The error grows as 1 / (1 - |λ|²); closer to the unit circle the direct sum is used.
MIN_GAP = 1e-3
# Each sequence adds two N × N boundary terms, which short ones do not repay.
MIN_MEAN_LENGTH = 16


def applies(wiring: Wiring, data: TrainingData) -> bool:
    reservoir = wiring.linear_reservoir
    if reservoir is None or data.has_gaps:
        return False
    return is_suitable(reservoir._system(torch.float64), data.count, len(data.inputs))


def summarise(wiring: Wiring, data: TrainingData) -> tuple[Statistics | None, Tensor]:
    """Return the moments of the readout's columns and its goal, and the final states."""
    moments, final = _scan(wiring, data, summed=True)
    return moments, final.to(data.initial.dtype)


def final_states(wiring: Wiring, data: TrainingData) -> Tensor:
    """Only scan a diagonal reservoir, in float64 and without storing its states."""
    return _scan(wiring, data, summed=False)[1]


def _scan(wiring: Wiring, data: TrainingData, *, summed: bool) -> tuple[Statistics | None, Tensor]:
    reservoir = wiring.reservoir
    assert isinstance(reservoir, DiagonalReservoir)
    system = reservoir._system(torch.float64)
    size = reservoir.state_size

    def add_block(
        total: Statistics | None, block: Block, state: Tensor
    ) -> tuple[Statistics | None, Tensor]:
        inputs, targets = (part.double() for part in data.read(block))
        lengths = sent(block.lengths, inputs.device)
        teacher = targets.to(reservoir.dtype).double()
        previous, last = wiring.previous_outputs(teacher, state, lengths)
        drive = wiring.drive(inputs, previous)
        window = (system, drive, state[:, :size], block.lengths, reservoir.backend)
        if summed and block.start >= data.washout:
            columns = [*wiring.parts(None, inputs, previous).used(), wiring.goal(inputs, targets)]
            moments, final = window_moments(*window, torch.cat(columns, -1))
            total = merge(total, moments)
        else:
            final = advance(*window)
        return total, torch.cat([final, last], -1)

    return fold_blocks(
        add_block,
        None,
        data.inputs,
        data.initial.double(),
        rows=data.narrow_rows,
        cut=data.washout,
        sequences=block_rows(4 * size, data.initial.device),
        progress=data.progress,
    )


def is_suitable(system: System, samples: int, sequences: int) -> bool:
    gap = 1 - layout.unpack(system.eigenvalues, system.pairs).abs().max() ** 2
    return bool(gap >= MIN_GAP) and samples >= MIN_MEAN_LENGTH * sequences


def advance(system: System, inputs: Tensor, state: Tensor, lengths: Tensor, backend: str) -> Tensor:
    """Return only the final states."""
    eigenvalues, weight, pairs, _ = system
    probe = reduction("probe", backend, inputs.device, len(weight))
    lengths = sent(lengths, inputs.device)
    no_probe = inputs.new_zeros(*inputs.shape[:2], 1)
    return probe(eigenvalues, system.extend(inputs), weight, state, pairs, lengths, no_probe)[1]


def window_moments(
    system: System, inputs: Tensor, state: Tensor, lengths: Tensor, backend: str, columns: Tensor
) -> tuple[Moments, Tensor]:
    """Return the moments of the rows ``[states, columns]``, and the final states.

    Everything is float64. ``inputs`` and ``columns`` are (batch, time, ...) and finite.
    """
    eigenvalues, _, pairs, _ = system
    modes = layout.unpack(eigenvalues, pairs)
    weight = system.weight[: inputs.shape[-1]]
    size = len(weight)
    count = int(lengths.sum())
    lengths = sent(lengths, inputs.device)

    # Work around the fixed point of the mean input. That removes the bias, and keeps the digits
    # that a large mean would take when the sums are centred.
    valid = valid_steps(lengths, inputs.shape[1])[..., None]
    known = torch.cat([inputs, columns], -1)
    shift = (known * valid).sum((0, 1)) / count
    probes = torch.nn.functional.pad(known - shift, (0, 1), value=1.0) * valid
    mean_drive = layout.unpack(system.extend(shift[:size]) @ system.weight, pairs)
    fixed_point = layout.pack(mean_drive / (1 - modes), pairs)

    first = state - fixed_point
    probe = reduction("probe", backend, inputs.device, size + probes.shape[-1])
    cross, last = probe(eigenvalues, probes[..., :size], weight, first, pairs, lengths, probes)
    products = _accurate_gram(probes.flatten(0, 1))

    mixed = cross[:size] - products[:size, :size] @ weight / 2
    entering, leaving = (layout.multiply(eigenvalues, edge, pairs) for edge in (first, last))
    left = torch.cat([mixed, weight, entering, leaving])
    right = torch.cat([weight, mixed, entering, -leaving])
    states_gram = _solve(modes, pairs, left, right)

    sums = torch.cat([cross[-1], products[-1, size:-1]])
    top = torch.cat([states_gram, cross[size:-1].T], 1)
    gram = torch.cat([top, torch.cat([cross[size:-1], products[size:-1, size:-1]], 1)])
    terms = states_gram.diagonal().abs() + products.diagonal()[:size] @ weight.square()
    terms = layout.unpack((terms + entering.square().sum(0)).sqrt(), pairs).abs().square()
    magnitude = layout.spread(terms / (1 - modes.abs().square()), pairs)
    moments = Moments(
        count,
        torch.cat([fixed_point, shift[size:]]) + sums / count,
        gram.addr_(sums, sums, alpha=-1 / count),
        torch.cat([magnitude, products.diagonal()[size:-1]]),
    )
    return moments, last + fixed_point


def _solve(modes: Tensor, pairs: int, left: Tensor, right: Tensor) -> Tensor:
    """Solve ``G - Aᵀ G A = leftᵀ right`` in the packed layout."""
    left = layout.unpack(left, pairs)
    right = layout.unpack(right, pairs)
    plain = (left.T @ right).div_(1 - modes[:, None] * modes)  # Σ hᵢ hⱼ
    hermitian = (left.mH @ right).div_(1 - modes[:, None].conj() * modes)  # Σ conj(hᵢ) hⱼ
    by_re = layout.pack((plain + hermitian) / 2, pairs)  # Σ Re(hᵢ) hⱼ
    by_im = layout.pack((plain - hermitian)[:pairs] / 2j, pairs)  # Σ Im(hᵢ) hⱼ
    return torch.cat([torch.stack([by_re[:pairs], by_im], 1).flatten(0, 1), by_re[pairs:]])


def _accurate_gram(rows: Tensor, block: int = 512) -> Tensor:
    """``rowsᵀ rows`` as a sum of short products, whose rounding does not grow with the rows."""
    block = max(block, rows.shape[1])
    blocks = torch.nn.functional.pad(rows, (0, 0, 0, -len(rows) % block)).unflatten(0, (-1, block))
    return (blocks.mT @ blocks).sum(0)
