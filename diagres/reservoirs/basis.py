"""The real eigenbasis Q (de Coudenhove et al., Appendix A): ``packed states = dense states @ Q``.

For ``W v = λ v``, the number ``h·v`` is multiplied by λ at each step. Its real and imaginary
parts are ``h·Re v`` and ``h·Im v``, so those are the columns of Q.
"""

import numpy as np
import torch
from torch import Tensor

from diagres.reservoirs import topologies
from diagres_kernels import layout


def diagonalize(weight: Tensor, max_condition: float) -> tuple[Tensor, Tensor]:
    """Return one eigenvalue a mode, pairs first, and Q, for a float64 matrix."""
    if torch.equal(weight, weight.T):  # eig may pick nearly parallel vectors for a repeated value
        values, vectors = (part.to(torch.complex128) for part in torch.linalg.eigh(weight))
    else:
        values, vectors = torch.linalg.eig(weight)
    order = torch.cat([(values.imag > 0).nonzero(), (values.imag == 0).nonzero()])[:, 0]
    basis = layout.pack(vectors[:, order], len(weight) - len(order))
    condition = float(torch.linalg.cond(basis).nan_to_num(torch.inf, torch.inf))
    if condition > max_condition:
        raise ValueError(
            f"the recurrent matrix is defective or nearly so: its eigenvectors have condition "
            f"number {condition:.3g}, above the limit of {max_condition:.3g} for this dtype, so "
            "the diagonal model would not match it. Keep the dense reservoir, use float64, raise "
            "its connectivity or size, or generate a DiagonalReservoir directly"
        )
    return values[order], basis


def default_max_condition(dtype: torch.dtype) -> float:
    """Rounding grows with the condition number: keep it below 1e-9, or 1e-3 in float32."""
    return 1e7 if dtype == torch.float64 else 1e4


def random_basis(size: int, pairs: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian eigenvectors of unit norm (Algorithm 2)."""
    topologies.check_square_fits(size)
    basis = torch.from_numpy(rng.standard_normal((size, size)))
    norms = layout.unpack(basis, pairs).abs().square().sum(0).sqrt()
    return (basis / layout.spread(norms, pairs)).numpy()
