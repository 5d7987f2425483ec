"""A QR-accurate factor of a linear reservoir's states, from the lags of its input alone.

After L steps a mode has decayed below rounding, so the states are ``U K``: U holds the last L
inputs at each step, and K the impulse responses. All the bad conditioning is in K, which is known
exactly. ``UᵀU`` is one row of correlations plus edge terms, and with ``R = chol(UᵀU)`` the small
matrix ``R K`` is a factor of the states. It costs O(T log T + L³ + L²N) in place of O(T·N²).

The other columns are regressed on U, and a second pass measures what is left of them. Subtracting
squares instead would lose half the digits of a target that the states explain fully.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from einops import einsum, rearrange
from torch import Tensor

from diagres._engine import direct
from diagres._engine.sequences import Block, block_rows
from diagres._engine.training import TrainingData
from diagres._engine.wiring import Wiring
from diagres.ops.lengths import valid_steps
from diagres.readouts import passes
from diagres.readouts.statistics import EPS, Factor, Moments, Statistics, merge, with_rows
from diagres.reservoirs.diagonal import System
from diagres_kernels import layout
from diagres_kernels.layout import sent

MAX_LAG_COLUMNS = 4096  # their Gram matrix takes 134 MB
MIN_WORK = 1 << 28  # samples × units², below which QR on the states is quick anyway
_MIN_EIGENVALUE = 1e-6  # of the lags' correlation matrix, which then keeps ten digits


@dataclass(frozen=True)
class Plan:
    wiring: Wiring
    data: TrainingData
    system: System
    lags: int
    head: int  # leading steps that still feel the initial state, and are taken from the states

    @property
    def columns(self) -> int:
        return self.lags * self.wiring.reservoir.input_size

    @property
    def first_step(self) -> int:
        return max(self.data.washout, self.head)


class _Window(NamedTuple):
    """A block in float64. The drive starts ``lags - 1`` steps earlier than the rest."""

    drive: Tensor  # (batch, lags - 1 + steps, inputs)
    others: Tensor  # (batch, steps, columns): the readout's direct columns, and the goal
    valid: Tensor  # (batch, steps, 1)
    lengths: Tensor  # on the host


def plan(wiring: Wiring, data: TrainingData) -> Plan | None:
    """Return how to take this path, if it applies and costs less than QR on the states."""
    reservoir = wiring.linear_reservoir
    if reservoir is None or reservoir.dtype != torch.float64 or data.has_gaps:
        return None
    size, system = reservoir.hidden_size, reservoir._system()
    if data.count * size**2 < MIN_WORK:
        return None
    radius = float(layout.unpack(system.eigenvalues, system.pairs).abs().max())
    if not radius < 1:
        return None
    lags = 1 + math.ceil(math.log(EPS / 8) / math.log(max(radius, 1e-3)))
    head = lags if system.has_bias or bool(data.initial.any()) else 0
    found = Plan(wiring, data, system, lags, head)
    count = int((data.inputs.lengths - found.first_step).clamp(min=0).sum())
    cost = found.columns**2 * (found.columns / 3 + size + 4 * len(data.inputs))
    is_worthwhile = 4 * found.columns < count and cost < count * size**2
    return found if found.columns <= MAX_LAG_COLUMNS and is_worthwhile else None


def summarise(plan: Plan) -> tuple[Statistics, Tensor] | None:
    """Return the factor and the final states, or None if the lags are too nearly dependent."""
    shift, (responses, fixed_point) = _typical_values(plan), _responses(plan)
    count, mean, cross, gram = _correlate(plan, shift)
    if (upper := _factorise(gram)) is None:
        return None

    projected = torch.linalg.solve_triangular(upper.T, cross, upper=False)
    coefficients = torch.linalg.solve_triangular(upper, projected, upper=True)
    residual, leftover = _residual(plan, shift, coefficients, mean)
    correction = torch.linalg.solve_triangular(upper.T, leftover, upper=False)
    rest = Moments(
        count, residual.mean, residual.gram - correction.T @ correction, residual.magnitude
    )

    top = upper @ responses
    del gram, upper  # the largest matrix of all, before QR makes its copies
    top = torch.cat([top, projected + correction], 1)
    bottom = torch.nn.functional.pad(rest.as_factor().root, (responses.shape[1], 0))
    root = torch.cat([top, bottom])
    means = [
        (mean + shift[0].repeat(plan.lags)) @ responses + fixed_point,
        shift[1] + mean @ coefficients + residual.mean,
    ]
    factor = Factor(count, torch.cat(means), root).compressed()

    data, width = plan.data, root.shape[1] - plan.wiring.output_size
    final = _final_states(plan, responses, fixed_point)
    if not plan.head:
        return factor, final
    heads = replace(
        data, inputs=data.inputs.first(plan.head), targets=data.targets.first(plan.head)
    )
    head, early = passes.summarise(
        lambda add: direct.fold_rows(plan.wiring, heads, width, add), Factor
    )
    is_short = (data.inputs.lengths <= plan.head)[:, None].to(final.device)
    return merge(head, factor) or factor, torch.where(is_short, early, final)


def _windows(plan: Plan, shift: tuple[Tensor, Tensor]) -> Iterator[_Window]:
    """The fitted blocks, less ``shift``. Each reads its own history, so nothing is carried."""
    data, inputs = plan.data, plan.wiring.reservoir.input_size
    rows = max(8 * plan.lags, block_rows(16 * (inputs + len(shift[1])), data.initial.device))
    sequences = max(1, rows // (2 * plan.lags))
    for block in data.inputs.blocks(rows, plan.first_step, sequences):
        if block.start >= plan.first_step:
            drive, others = _read(plan, block, plan.lags - 1)
            valid = block.valid(drive.device)[..., None]
            yield _Window(drive - shift[0], (others - shift[1]) * valid, valid, block.lengths)


def _read(plan: Plan, block: Block, history: int) -> tuple[Tensor, Tensor]:
    """Return the drive with ``history`` earlier steps (zero before time 0), and the others."""
    wiring, data = plan.wiring, plan.data
    earlier = min(block.start, history + 1)  # the extra step gives the first previous output
    wider = Block(
        block.indices, block.start - earlier, block.steps + earlier, block.lengths + earlier
    )
    inputs, targets = data.read(wider)
    previous, _ = wiring.previous_outputs(targets, data.initial[block.on(inputs.device)], None)
    drive = torch.nn.functional.pad(wiring.drive(inputs, previous), (0, 0, history - earlier, 0))
    others = [*wiring.parts(None, inputs, previous).used(), wiring.goal(inputs, targets)]
    return drive, torch.cat(others, -1)[:, earlier:]


def _typical_values(plan: Plan) -> tuple[Tensor, Tensor]:
    """The means of the drive and the others in one stretch, so that centring costs no digits."""
    longest = plan.data.inputs.lengths.argmax()[None]
    steps = min(4096, int(plan.data.inputs.lengths[longest]) - plan.first_step)
    drive, others = _read(
        plan, Block(longest, plan.first_step, steps, torch.full_like(longest, steps)), 0
    )
    return drive[0].mean(0), others[0].mean(0)


def _correlate(plan: Plan, shift: tuple[Tensor, Tensor]) -> tuple[int, Tensor, Tensor, Tensor]:
    """Return the count, U's mean, and the centred ``Uᵀ others`` and ``UᵀU``.

    U's columns are ordered by lag, then input.
    """
    lags, inputs, size = plan.lags, len(shift[0]), plan.columns
    gram, count = shift[0].new_zeros(size, size), 0
    products = shift[0].new_zeros(size, inputs + len(shift[1]) + 1)
    sums = torch.zeros_like(shift[1])
    for window in _windows(plan, shift):
        now = window.drive[:, lags - 1 :] * window.valid
        products += _lagged_products(
            window.drive, torch.cat([now, window.others, window.valid], -1)
        )
        count, sums = count + int(window.lengths.sum()), sums + window.others.sum((0, 1))
        # One more lag on both sides moves the window a step back: it gains a row, and loses one.
        before = torch.arange(lags - 2, -1, -1, device=gram.device)
        rows = torch.arange(len(now), device=gram.device)[:, None]
        gained = window.drive[:, before].flatten(1)
        lost = window.drive[rows, sent(window.lengths, gram.device)[:, None] + before].flatten(1)
        gram[inputs:, inputs:].addmm_(torch.cat([gained, lost]).T, torch.cat([gained, -lost]))
    gram[:, :inputs], gram[:inputs] = products[:, :inputs], products[:, :inputs].T
    blocks = gram.unflatten(0, (lags, inputs))
    for lag in range(1, lags):
        blocks[lag, :, inputs:] += blocks[lag - 1, :, :-inputs]
    mean = products[:, -1] / count
    return (
        count,
        mean,
        products[:, inputs:-1].addr(mean, sums, alpha=-1),
        gram.addr_(mean, mean, alpha=-count),
    )


def _factorise(gram: Tensor) -> Tensor | None:
    """Overwrite the Gram matrix with its Cholesky factor, if that is well conditioned."""
    squares, failed = gram.diagonal().clone(), gram.new_zeros((), dtype=torch.int32)
    torch.linalg.cholesky_ex(gram.T, out=(gram.T, failed))  # column-major, so it needs no copy
    if failed:
        return None
    # Inverse iteration finds the smallest eigenvalue of the correlation matrix, near enough.
    vector = torch.arange(len(gram), dtype=gram.dtype, device=gram.device).square().sin()[:, None]
    scale, upper = squares.sqrt()[:, None], gram
    for _ in range(4):
        half = torch.linalg.solve_triangular(upper.T, scale * vector / vector.norm(), upper=False)
        vector = scale * torch.linalg.solve_triangular(upper, half, upper=True)
    return upper if vector.norm() < 1 / _MIN_EIGENVALUE else None


def _residual(
    plan: Plan, shift: tuple[Tensor, Tensor], coefficients: Tensor, mean: Tensor
) -> tuple[Moments, Tensor]:
    """Return the moments of ``others - U @ coefficients``, and its centred products with U."""
    taps = rearrange(coefficients, "(lag input) column -> lag input column", lag=plan.lags)
    moments, products = None, torch.zeros_like(coefficients)
    for window in _windows(plan, shift):
        size = _fft_size(window.drive.shape[1])
        spectra = torch.fft.rfft(window.drive, size, 1), torch.fft.rfft(taps, size, 0)
        fitted = torch.fft.irfft((spectra[0][..., None] * spectra[1]).sum(2), size, 1)
        rest = (window.others - fitted[:, plan.lags - 1 : window.drive.shape[1]]) * window.valid
        products += _lagged_products(window.drive, rest)
        rows = valid_steps(window.lengths, rest.shape[1]).flatten().nonzero()[:, 0]
        moments = with_rows(moments, Moments, rest.flatten(0, 1)[sent(rows, rest.device)])
    assert isinstance(moments, Moments)
    return moments, products.addr_(mean, moments.mean, alpha=-moments.count)


def _lagged_products(drive: Tensor, values: Tensor) -> Tensor:
    """``Σ drive[t - lag]ᵀ values[t]`` for every lag that the drive's history allows."""
    size, lags = _fft_size(drive.shape[1]), drive.shape[1] - values.shape[1] + 1
    first, second = (torch.fft.rfft(part.mT, size) for part in (drive, values))
    spectrum = (first[:, :, None] * second.conj()[:, None]).sum(0)
    products = torch.fft.irfft(spectrum, size)[..., :lags].flip(-1)
    return rearrange(products, "input column lag -> (lag input) column")


def _fft_size(length: int) -> int:
    """The least size that is a power of two times a number below 16."""
    unit = 1 << max(0, length.bit_length() - 4)
    return -(-length // unit) * unit


def _responses(plan: Plan) -> tuple[Tensor, Tensor]:
    """Return K, and the constant that the bias adds to the states."""
    eigenvalues, weight, pairs, has_bias = plan.system
    modes, gains = layout.unpack(eigenvalues, pairs), layout.unpack(weight, pairs)
    powers = torch.cat([torch.ones_like(modes)[None], modes.expand(plan.lags - 1, -1)]).cumprod(0)
    inputs = plan.wiring.reservoir.input_size
    responses = einsum(powers, gains[:inputs], "lag mode, input mode -> lag input mode").flatten(
        0, 1
    )
    fixed_point = gains[-1] / (1 - modes) if has_bias else torch.zeros_like(modes)
    return layout.pack(responses, pairs), layout.pack(fixed_point, pairs)


def _final_states(plan: Plan, responses: Tensor, fixed_point: Tensor) -> Tensor:
    data, finals = plan.data, plan.data.initial.clone()
    for index, length in enumerate(data.inputs.lengths.tolist()):
        if length:
            last = Block(
                torch.tensor([index], device="cpu"),
                length - 1,
                1,
                torch.ones_like(data.inputs.lengths[:1]),
            )
            drive, _ = _read(plan, last, plan.lags - 1)
            state = drive[0].flip(0).flatten() @ responses + fixed_point
            finals[index] = torch.cat([state, data.read(last)[1][0, 0]])[: finals.shape[1]]
    return finals
