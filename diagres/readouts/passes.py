"""Read blocks of rows into statistics, so that a second pass profits from the first."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from diagres.readouts.policy import Kind
from diagres.readouts.statistics import EPS, Factor, Moments, Statistics, with_rows

Reader = Callable[[], Iterable[Tensor]]  # yields float64 blocks of [features, targets]
_MIN_EIGENVALUE = 1e-12  # of the columns' correlation matrix, to stay well above its rounding


class Passes:
    """Summarises one set of rows, as often as the solver asks."""

    def __init__(self) -> None:
        self.moments: Moments | None = None

    @torch.no_grad()
    def summarise(self, kind: Kind, read: Reader) -> Statistics | None:
        if kind is Factor and self.moments and (factor := _refine(self.moments, read)):
            return factor
        statistics = _accumulate(kind, read())
        self.moments = statistics if isinstance(statistics, Moments) else None
        return statistics


def _accumulate(kind: Kind, blocks: Iterable[Tensor]) -> Statistics | None:
    statistics = None
    for rows in blocks:
        statistics = with_rows(statistics, kind, rows)
    return statistics


def _refine(moments: Moments, read: Reader) -> Factor | None:
    """CholeskyQR2: as accurate as Householder's QR, and faster because it is matrix products.

    Dividing by a rough factor leaves nearly orthonormal columns, whose Gram matrix loses no
    digits. Return None if the columns are too close to dependent for that.
    """
    margin = max(_MIN_EIGENVALUE, 8 * EPS * len(moments.gram)) * moments.magnitude
    if torch.linalg.cholesky_ex(moments.gram - margin.diag()).info:
        return None
    rough = torch.linalg.cholesky(moments.gram, upper=True)
    whitened = (
        torch.linalg.solve_triangular(rough, rows - moments.mean, upper=True, left=False)
        for rows in read()
    )
    white = _accumulate(Moments, whitened)
    assert isinstance(white, Moments)
    # Random features, such as dropout, give other rows on each pass.
    if not (white.gram - torch.ones_like(white.mean).diag()).norm() < 0.5:
        return None
    root = torch.linalg.cholesky(white.gram, upper=True) @ rough
    return Factor(white.count, moments.mean + white.mean @ rough, root)
