"""Kernels for ``h[t] = eigenvalues * h[t-1] + x[t]``: tensors in, tensors out, no autograd.

All tensors are real and in the packed layout of `diagres_kernels.layout`. Each backend
(`portable`, `cpu`, `gpu`) is a module with the two functions of `Backend`.
"""

from typing import Protocol

from torch import Tensor

NO_FLOAT64 = {"mps"}  # device types


class Backend(Protocol):
    def scan(
        self,
        eigenvalues: Tensor,
        x: Tensor,
        weight: Tensor | None,
        initial: Tensor | None,
        pairs: int,
        reverse: bool,
    ) -> Tensor:
        """Return the contiguous states (batch, time, width), driven by ``x`` or ``x @ weight``.

        ``eigenvalues`` (width,), ``weight`` (inputs, width), ``initial`` (batch, width) and the
        states share one dtype, float32 or float64. ``x`` may be narrower. No dimension is empty.
        """

    def adjoint(
        self, eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
    ) -> tuple[Tensor, Tensor]:
        """Scan ``x`` from zero; return the states and their `lagged_product` with ``partner``."""
