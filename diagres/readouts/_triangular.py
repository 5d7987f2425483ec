"""The triangular factor of QR, with no work spent on the zeros that rows start with.

Two triangular factors, one above the other, make a staircase when their rows are sorted. Its
factorisation takes a fifth of the arithmetic of a full matrix of that shape.
"""

import torch
from torch import Tensor

# Columns eliminated at once. Wider panels make better matrix products, but take in more zeros.
_PANEL = 48
# With fewer columns, or fewer zeros, LAPACK's own loop over the panels is the faster.
_MIN_COLUMNS = 256
_MIN_ZEROS = 0.2


def triangular_factor(rows: Tensor) -> Tensor:
    """An upper triangular ``R`` with ``RᵀR = rowsᵀ rows``, by Householder reflections."""
    # Sorting the rows would make the host wait for a device.
    if rows.is_cpu and rows.shape[1] >= _MIN_COLUMNS and (rows[:, 0] == 0).any():
        leading_zeros = (rows != 0).max(1).indices  # which is the first of equal values
        if leading_zeros.sum() >= _MIN_ZEROS * rows.numel():
            return _factor_of_staircase(rows, leading_zeros)
    return torch.linalg.qr(rows, mode="r").R


def _factor_of_staircase(rows: Tensor, leading_zeros: Tensor) -> Tensor:
    leading_zeros, order = leading_zeros.sort(stable=True)
    stairs = rows[order]
    size = min(rows.shape)
    for start in range(0, size, _PANEL):
        stop = start + _PANEL
        # The rows below these are still zero in the panel, so no reflection touches them.
        height = max(stop, int((leading_zeros < stop).sum()))
        _eliminate(stairs[start:height, start:stop], stairs[start:height, stop:])
    return stairs[:size].triu_()


def _eliminate(panel: Tensor, rest: Tensor) -> None:
    """Reflect both in place, so that the panel's upper triangle is its triangular factor.

    Reflection i takes ``v[i] · amount[i]`` from the rest, where the amount is ``scale[i] · v[i]ᵀ``
    times what the earlier ones have left. That is a triangular system for all the amounts, so the
    rest is read twice and never copied, as `torch.ormqr` would copy it.
    """
    packed, scales = torch.geqrf(panel)
    count = len(scales)
    panel[:count] = packed[:count]
    vectors = packed[:, :count]
    vectors[:count].tril_().fill_diagonal_(1)
    scaled = (vectors * scales).T
    identity = torch.eye(count, dtype=panel.dtype, device=panel.device)
    inverse = torch.linalg.solve_triangular(
        scaled @ vectors, identity, upper=False, unitriangular=True
    )
    rest.addmm_(vectors, inverse @ (scaled @ rest), alpha=-1)
