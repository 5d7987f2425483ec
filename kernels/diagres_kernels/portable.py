"""A log-depth associative scan in torch operations, for any device.

On a device each operation is a launch and a pass over memory, so there are few of them: conjugate
pairs are viewed as complex numbers, and each level of the scan is two multiply-adds in place.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from diagres_kernels import NO_FLOAT64, checks
from diagres_kernels.layout import sent


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """See `diagres_kernels.Backend.scan`."""
    checks.scan_operands(eigenvalues, x, weight, initial, pairs)
    states = _scan_fixed(eigenvalues, x, weight, initial, pairs, reverse)
    return states.to(dtype or eigenvalues.dtype).contiguous()


def adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.Backend.adjoint`."""
    checks.scan_operands(eigenvalues, x, None, None, pairs)
    checks.expect("partner", partner, x.shape, eigenvalues.dtype)
    states = _scan_fixed(eigenvalues, x, None, None, pairs, reverse)
    sums = torch.empty_like(eigenvalues, memory_format=torch.contiguous_format)
    for columns, is_complex in _kinds_of_mode(len(eigenvalues), pairs):
        earlier = _all_but_last(_modes(states[..., columns], is_complex), reverse)
        later = _all_but_first(_modes(partner[..., columns], is_complex), reverse)
        # A lazy conj() is ignored inside an op that torch.compile runs.
        torch.sum(earlier * later.conj_physical(), (0, 1), out=_modes(sums[columns], is_complex))
    return states.contiguous(), sums


def scan_per_step(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    dtype: torch.dtype,
) -> Tensor:
    """See `diagres_kernels.Backend.scan_per_step`."""
    working = torch.promote_types(dtype, torch.float32)
    checks.per_step_operands(eigenvalues, x, initial, pairs, working)
    is_complex = pairs > 0
    states = x.new_empty(x.shape, dtype=working).copy_(x)
    factors = _modes(eigenvalues.to(working), is_complex)
    start = None if initial is None else _modes(initial.unsqueeze(-2), is_complex)
    _scan_in_place(factors, _modes(states, is_complex), start, reverse)
    return states.to(dtype)


def adjoint_per_step(
    eigenvalues: Tensor,
    grad: Tensor,
    states: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> tuple[Tensor, Tensor | None]:
    """See `diagres_kernels.Backend.adjoint_per_step`."""
    checks.expect("grad", grad, grad.shape, torch.promote_types(grad.dtype, torch.float32))
    checks.per_step_operands(eigenvalues, grad, initial, pairs, grad.dtype)
    checks.expect("states", states, grad.shape, grad.dtype)
    is_complex = pairs > 0
    adjoints = grad.new_empty(grad.shape).copy_(grad)
    modes = _modes(adjoints, is_complex)
    if grad.shape[-2] > 1:
        # The last step's adjoint is its gradient. The others are a scan that starts from it.
        factors = _modes(eigenvalues.to(grad.dtype), is_complex)
        if factors.shape[-2] > 1:
            factors = _all_but_first(factors, reverse)
        last = _first(modes, not reverse)
        _scan_in_place(factors.conj_physical(), _all_but_last(modes, reverse), last, not reverse)
    if states is None:
        return adjoints, None

    products = torch.empty_like(adjoints)  # holds h[t-1] until it is multiplied
    _all_but_first(products, reverse).copy_(_all_but_last(states, reverse))
    if initial is None:
        _first(products, reverse).zero_()
    else:
        _first(products, reverse).copy_(initial.unsqueeze(-2))
    if is_complex:
        products[..., 1::2].neg_()
    _modes(products, is_complex).mul_(modes)
    return adjoints, products


def mixtures(forwards: Tensor, backwards: Tensor, mixing: Tensor) -> Tensor:
    """Mix states, (batch, channels, time, groups × units), group by group.

    ``mixing`` is (groups, 2, channels, units, mixtures), and the result (batch, time, groups,
    mixtures).
    """
    checks.expect("forwards", forwards, (None, None, None, None))
    _, channels, _, width = forwards.shape
    checks.expect("backwards", backwards, forwards.shape, forwards.dtype)
    checks.expect("mixing", mixing, (None, 2, channels, width // len(mixing), None), forwards.dtype)
    states = torch.stack([forwards, backwards]).unflatten(-1, (len(mixing), -1))
    return torch.einsum("sbctgu,gscum->btgm", states, mixing)


def count_above(
    forwards: Tensor, backwards: Tensor, mixing: Tensor, thresholds: Tensor, lengths: Tensor
) -> Tensor:
    """Count the first ``lengths`` steps at which `mixtures` exceed (groups, levels, mixtures)."""
    values = mixtures(forwards, backwards, mixing)
    batch, steps, groups, count = values.shape
    checks.expect("thresholds", thresholds, (groups, None, count), values.dtype)
    checks.expect("lengths", lengths, (batch,))
    padding = torch.arange(steps, device=values.device) >= sent(lengths, values.device)[:, None]
    values.masked_fill_(padding[..., None, None], -torch.inf)
    levels = thresholds.unbind(1)
    return torch.stack([(values > level).sum(1, dtype=values.dtype) for level in levels], 2)


def _scan_fixed(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> Tensor:
    """Return the states, whose rows may have a gap between them."""
    width = len(eigenvalues)
    gap = width % 2 if pairs else 0  # a complex view needs rows that start at even places
    states = eigenvalues.new_empty(*x.shape[:2], width + gap)[..., :width]
    if weight is None:
        states.copy_(x)
    else:
        torch.mm(x.flatten(0, 1).to(weight.dtype), weight, out=states.flatten(0, 1))
    for columns, is_complex in _kinds_of_mode(width, pairs):
        factors = _modes(eigenvalues[columns], is_complex)[None, None]
        start = None if initial is None else _modes(initial[:, columns], is_complex)[:, None]
        _scan_in_place(factors, _modes(states[..., columns], is_complex), start, reverse)
    return states


def _kinds_of_mode(width: int, pairs: int) -> Iterator[tuple[slice, bool]]:
    """The columns of the complex modes and of the real modes, each with whether it is complex."""
    if pairs:
        yield slice(2 * pairs), True
    if 2 * pairs < width:
        yield slice(2 * pairs, width), False


def _modes(columns: Tensor, is_complex: bool) -> Tensor:
    """One number a mode. It is a view if the strides allow, as they do in all that is made here."""
    if not is_complex:
        return columns
    *outer, inner = columns.stride()
    if inner != 1 or any(place % 2 for place in (*outer, columns.storage_offset())):
        columns = columns.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(columns.unflatten(-1, (-1, 2)))


def _scan_in_place(factors: Tensor, x: Tensor, start: Tensor | None, reverse: bool) -> None:
    """Scan (..., time, modes). ``factors`` broadcasts to that, and ``start`` is one step long."""
    if start is None:
        start = x.new_zeros(())  # still multiplied, so that a NaN in the first factor shows
    is_fixed = factors.shape[-2] == 1
    _first(x, reverse).addcmul_(factors if is_fixed else _first(factors, reverse), start)
    levels = x.shape[-2].bit_length() - 1
    if levels:
        spans = _powers(factors, levels) if is_fixed else _products(factors, levels, reverse)
        _fold(spans, x, reverse)


def _fold(spans: list[Tensor], x: Tensor, reverse: bool) -> None:
    """Fold even steps into odd ones, scan those at the next level, then finish the even steps.

    ``spans[k]`` holds the factors that carry a state over 2^k steps.
    """
    if not spans:
        return
    factors = spans[0]
    steps = x.shape[-2]

    def advance(first: int) -> None:
        """Add its predecessor's share to every other step from ``first``."""
        if first >= steps:
            return
        targets = _every_other(first, steps, steps, reverse)
        sources = _every_other(first - 1, steps - 1, steps, reverse)
        factor = factors if factors.shape[-2] == 1 else factors[..., targets, :]
        x[..., targets, :].addcmul_(factor, x[..., sources, :])

    advance(1)
    _fold(spans[1:], x[..., _every_other(1, steps, steps, reverse), :], reverse)
    advance(2)


def _powers(factors: Tensor, levels: int) -> list[Tensor]:
    """λ, λ², λ⁴ and so on. Squaring doubles the relative error, so it is done in float64."""
    narrow = factors.cpu() if factors.device.type in NO_FLOAT64 else factors
    wide = torch.promote_types(factors.dtype, torch.float64)
    powers = narrow.new_empty(levels, *factors.shape, dtype=wide)
    powers[0].copy_(narrow)
    for level in range(1, levels):
        torch.mul(powers[level - 1], powers[level - 1], out=powers[level])
    return list(sent(powers.to(factors.dtype), factors.device))


def _products(factors: Tensor, levels: int, reverse: bool) -> list[Tensor]:
    """The factors, their products in twos, in fours and so on."""
    products = [factors]
    for _ in range(1, levels):
        steps = factors.shape[-2]
        even = factors[..., _every_other(0, steps - 1, steps, reverse), :]
        odd = factors[..., _every_other(1, steps, steps, reverse), :]
        factors = even * odd
        products.append(factors)
    return products


# Below, steps are counted in the order of the scan, which spares a reverse scan two flips.


def _every_other(start: int, stop: int, steps: int, reverse: bool) -> slice:
    """Where the steps ``range(start, stop, 2)`` lie among ``steps``."""
    if not reverse:
        return slice(start, stop, 2)
    last = range(start, stop, 2)[-1]
    return slice(steps - 1 - last, steps - start, 2)


def _first(sequences: Tensor, reverse: bool) -> Tensor:
    return sequences[..., -1:, :] if reverse else sequences[..., :1, :]


def _all_but_first(sequences: Tensor, reverse: bool) -> Tensor:
    return sequences[..., :-1, :] if reverse else sequences[..., 1:, :]


def _all_but_last(sequences: Tensor, reverse: bool) -> Tensor:
    return _all_but_first(sequences, not reverse)
