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
_MIN_SAMPLES_PER_COLUMN = 4  # with fewer, the lags' correlation matrix nears singularity by chance
_FORGOTTEN = EPS / 8  # a response that has decayed to this is lost in rounding, with a margin
_MIN_RADIUS = 1e-3  # keeps the logarithm finite for a reservoir with no memory
_TYPICAL_STEPS = 4096  # enough for a mean that is near the true one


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
    if data.count * reservoir.hidden_size**2 < MIN_WORK:
        return None
    system = reservoir._system()
    radius = float(layout.unpack(system.eigenvalues, system.pairs).abs().max())
    if not radius < 1:
        return None
    lags = 1 + math.ceil(math.log(_FORGOTTEN) / math.log(max(radius, _MIN_RADIUS)))
    head = lags if system.has_bias or bool(data.initial.any()) else 0
    found = Plan(wiring, data, system, lags, head)
    return found if found.columns <= MAX_LAG_COLUMNS and _is_worthwhile(found) else None


def _is_worthwhile(plan: Plan) -> bool:
    """Compare the multiply-adds on the lags' Gram matrix with those of QR on the states."""
    lengths = plan.data.inputs.lengths
    samples = int((lengths - plan.first_step).clamp(min=0).sum())
    units = plan.wiring.reservoir.hidden_size
    # Its Cholesky factor, that factor times K, and each sequence's edge terms.
    cost = plan.columns**2 * (plan.columns / 3 + units + 4 * len(lengths))
    return samples > _MIN_SAMPLES_PER_COLUMN * plan.columns and cost < samples * units**2


def summarise(plan: Plan) -> tuple[Statistics, Tensor] | None:
    """Return the factor and the final states, or None if the lags are too nearly dependent."""
    shift = _typical_values(plan)
    responses, fixed_point = _responses(plan)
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

    data = plan.data
    width = root.shape[1] - plan.wiring.output_size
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
    data = plan.data
    inputs = plan.wiring.reservoir.input_size
    rows = max(8 * plan.lags, block_rows(16 * (inputs + len(shift[1])), data.initial.device))
    sequences = max(1, rows // (2 * plan.lags))
    for block in data.inputs.blocks(rows, plan.first_step, sequences):
        if block.start >= plan.first_step:
            drive, others = _read(plan, block, plan.lags - 1)
            valid = block.valid(drive.device)[..., None]
            yield _Window(drive - shift[0], (others - shift[1]) * valid, valid, block.lengths)


def _read(plan: Plan, block: Block, history: int) -> tuple[Tensor, Tensor]:
    """Return the drive with ``history`` earlier steps (zero before time 0), and the others."""
    wiring = plan.wiring
    data = plan.data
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
    steps = min(_TYPICAL_STEPS, int(plan.data.inputs.lengths[longest]) - plan.first_step)
    drive, others = _read(
        plan, Block(longest, plan.first_step, steps, torch.full_like(longest, steps)), 0
    )
    return drive[0].mean(0), others[0].mean(0)


def _correlate(plan: Plan, shift: tuple[Tensor, Tensor]) -> tuple[int, Tensor, Tensor, Tensor]:
    """Return the count, U's mean, and the centred ``Uᵀ others`` and ``UᵀU``.

    U's columns are ordered by lag, then input.
    """
    lags = plan.lags
    inputs = len(shift[0])
    size = plan.columns
    gram = shift[0].new_zeros(size, size)
    count = 0
    products = shift[0].new_zeros(size, inputs + len(shift[1]) + 1)
    sums = torch.zeros_like(shift[1])
    for window in _windows(plan, shift):
        now = window.drive[:, lags - 1 :] * window.valid
        products += _lagged_products(
            window.drive, torch.cat([now, window.others, window.valid], -1)
        )
        count = count + int(window.lengths.sum())
        sums = sums + window.others.sum((0, 1))
        # One more lag on both sides moves the window a step back: it gains a row, and loses one.
        before = torch.arange(lags - 2, -1, -1, device=gram.device)
        rows = torch.arange(len(now), device=gram.device)[:, None]
        gained = window.drive[:, before].flatten(1)
        lost = window.drive[rows, sent(window.lengths, gram.device)[:, None] + before].flatten(1)
        gram[inputs:, inputs:].addmm_(torch.cat([gained, lost]).T, torch.cat([gained, -lost]))
    gram[:, :inputs] = products[:, :inputs]
    gram[:inputs] = products[:, :inputs].T
    gram = _sum_along_diagonals(gram, inputs)
    mean = products[:, -1] / count
    return (
        count,
        mean,
        products[:, inputs:-1].addr(mean, sums, alpha=-1),
        gram.addr_(mean, mean, alpha=-count),
    )


def _sum_along_diagonals(matrix: Tensor, stride: int) -> Tensor:
    """Accumulate ``matrix[i, j] += matrix[i - stride, j - stride]``, in a symmetric matrix."""
    size = len(matrix)
    if matrix.is_cpu:  # in place and row by row, which suits the cache
        for row in range(stride, size, stride):
            matrix[row : row + stride, stride:] += matrix[row - stride : row, :-stride]
        return matrix
    # Entries that follow each other on a diagonal are stride·(size + 1) apart in memory, so rows of
    # that length make it a column. One that runs off the right edge spoils only the lower triangle.
    flat = torch.nn.functional.pad(matrix.flatten(), (0, size))
    flat.view(-1, stride * (size + 1)).cumsum_(0)
    upper = flat[:-size].view(size, size).triu_()
    return upper.add_(upper.triu(1).T)


def _factorise(gram: Tensor) -> Tensor | None:
    """Overwrite the Gram matrix with its Cholesky factor, if that is well conditioned."""
    squares = gram.diagonal().clone()
    failed = gram.new_zeros((), dtype=torch.int32)
    torch.linalg.cholesky_ex(gram.T, out=(gram.T, failed))  # column-major, so it needs no copy
    if failed:
        return None
    # Inverse iteration finds the smallest eigenvalue of the correlation matrix, near enough.
    vector = torch.arange(len(gram), dtype=gram.dtype, device=gram.device).square().sin()[:, None]
    scale = squares.sqrt()[:, None]
    upper = gram
    for _ in range(4):
        half = torch.linalg.solve_triangular(upper.T, scale * vector / vector.norm(), upper=False)
        vector = scale * torch.linalg.solve_triangular(upper, half, upper=True)
    return upper if vector.norm() < 1 / _MIN_EIGENVALUE else None


def _residual(
    plan: Plan, shift: tuple[Tensor, Tensor], coefficients: Tensor, mean: Tensor
) -> tuple[Moments, Tensor]:
    """Return the moments of ``others - U @ coefficients``, and its centred products with U."""
    taps = rearrange(coefficients, "(lag input) column -> lag input column", lag=plan.lags)
    moments = None
    products = torch.zeros_like(coefficients)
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
    size = _fft_size(drive.shape[1])
    lags = drive.shape[1] - values.shape[1] + 1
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
    modes = layout.unpack(eigenvalues, pairs)
    gains = layout.unpack(weight, pairs)
    powers = torch.cat([torch.ones_like(modes)[None], modes.expand(plan.lags - 1, -1)]).cumprod(0)
    inputs = plan.wiring.reservoir.input_size
    responses = einsum(powers, gains[:inputs], "lag mode, input mode -> lag input mode").flatten(
        0, 1
    )
    fixed_point = gains[-1] / (1 - modes) if has_bias else torch.zeros_like(modes)
    return layout.pack(responses, pairs), layout.pack(fixed_point, pairs)


def _final_states(plan: Plan, responses: Tensor, fixed_point: Tensor) -> Tensor:
    """Each state is the last ``lags`` inputs times K. Sequences of one length go together."""
    data = plan.data
    lengths = data.inputs.lengths
    finals = data.initial.clone()
    at_once = block_rows(plan.columns + plan.lags * data.targets.width, finals.device)
    for length in lengths[lengths > 0].unique().tolist():
        for indices in (lengths == length).nonzero()[:, 0].split(at_once):
            last_step = Block(indices, length - 1, 1, torch.ones_like(indices))
            drive, _ = _read(plan, last_step, plan.lags - 1)
            states = drive.flip(1).flatten(1) @ responses + fixed_point
            if plan.wiring.uses_previous:
                _, targets = data.read(last_step)
                states = torch.cat([states, targets[:, 0]], 1)
            finals[last_step.on(finals.device)] = states
    return finals
