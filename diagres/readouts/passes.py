"""Read blocks of rows into statistics, so that a second pass profits from the first."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from diagres.readouts.statistics import (
    EPS,
    Factor,
    Moments,
    Statistics,
    StatisticsClass,
    with_rows,
)

Extra = TypeVar("Extra")
AddRows = Callable[[Statistics | None, Tensor, Tensor], Statistics | None]
# Folds a function over blocks of features and their targets, starting from None.
Reader = Callable[[AddRows], tuple[Statistics | None, Extra]]

_MIN_EIGENVALUE = 1e-12  # of the columns' correlation matrix, to stay well above its rounding


@torch.no_grad()
def summarise(
    read: Reader[Extra], wanted: StatisticsClass, rejected: Moments | None = None
) -> tuple[Statistics | None, Extra]:
    """``rejected`` are moments of the same rows, which were not accurate enough."""
    if wanted is Factor and rejected and (refined := _refine(rejected, read)):
        return refined
    return read(lambda statistics, x, y: with_rows(statistics, wanted, x, y))


def _refine(moments: Moments, read: Reader[Extra]) -> tuple[Factor, Extra] | None:
    """CholeskyQR2: as accurate as Householder's QR, and faster because it is matrix products.

    Dividing by a rough factor leaves nearly orthonormal columns, whose Gram matrix loses no
    digits. Return None if the columns are too close to dependent for that.
    """
    margin = max(_MIN_EIGENVALUE, 8 * EPS * len(moments.gram)) * moments.magnitude
    if torch.linalg.cholesky_ex(moments.gram - margin.diag()).info:
        return None
    rough = torch.linalg.cholesky(moments.gram, upper=True)

    def add_whitened(statistics: Statistics | None, x: Tensor, y: Tensor) -> Statistics | None:
        rows = torch.cat([x.double(), y.double()], 1).sub_(moments.mean)
        torch.linalg.solve_triangular(rough, rows, upper=True, left=False, out=rows)
        return with_rows(statistics, Moments, rows)

    white, extra = read(add_whitened)
    assert isinstance(white, Moments)
    # Random features, such as dropout, give other rows on each pass.
    if not (white.gram - torch.ones_like(white.mean).diag()).norm() < 0.5:
        return None
    root = torch.linalg.cholesky(white.gram, upper=True) @ rough
    return Factor(white.count, moments.mean + white.mean @ rough, root), extra
