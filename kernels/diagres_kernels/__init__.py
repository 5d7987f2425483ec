"""Kernels for ``h[t] = λ[t]·h[t-1] + x[t]``: tensors in, tensors out, no autograd.

All tensors are real and in the packed layout of `diagres_kernels.layout`. Each backend
(`portable`, `cpu`, `gpu`) is a module with the functions of `Backend`.
"""

import os
from typing import Protocol

import torch
from torch import Tensor

NO_FLOAT64 = {"mps"}  # device types
# Noted here because the CPU kernels load late, perhaps only in a forked child.
FIRST_PROCESS = os.getpid()


class Backend(Protocol):
    def scan(
        self,
        eigenvalues: Tensor,
        x: Tensor,
        weight: Tensor | None,
        initial: Tensor | None,
        pairs: int,
        reverse: bool,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Return the contiguous states (batch, time, width), driven by ``x`` or ``x @ weight``.

        ``eigenvalues`` (width,), ``weight`` (inputs, width), ``initial`` (batch, width) and the
        arithmetic share one dtype, float32 or float64. ``x`` may be narrower, and so may ``dtype``,
        in which the states are stored. No dimension is empty.
        """

    def adjoint(
        self, eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
    ) -> tuple[Tensor, Tensor]:
        """Scan ``x`` from zero; return the states and their `lagged_product` with ``partner``."""

    def scan_per_step(
        self,
        eigenvalues: Tensor,
        x: Tensor,
        initial: Tensor | None,
        pairs: int,
        reverse: bool,
        dtype: torch.dtype,
    ) -> Tensor:
        """Return the contiguous states, shaped like ``x`` (..., time, width), as ``dtype``.

        The modes are all real or all complex, so ``pairs`` is 0 or half the width. ``eigenvalues``
        has as many dimensions as ``x``, at least three. Each is as long as that of ``x``, or holds
        one value for all, which along the last is two columns if complex. It is never expanded.

        The arithmetic and ``initial`` (..., width) are float64 if ``dtype`` is, and otherwise
        float32. ``eigenvalues`` and ``x`` may be narrower. No dimension is empty.
        """

    def adjoint_per_step(
        self,
        eigenvalues: Tensor,
        grad: Tensor,
        states: Tensor | None,
        initial: Tensor | None,
        pairs: int,
        reverse: bool,
    ) -> tuple[Tensor, Tensor | None]:
        """Go back through the `scan_per_step` that had these arguments and gave these ``states``.

        Return ``a[t] = grad[t] + conj(λ[t+1])·a[t+1]``; and given ``states``, the products
        ``a[t]·conj(h[t-1])``, in which ``h[-1]`` is ``initial`` or zero. With ``reverse``, t+1 and
        t-1 change places. Both results have the shape and dtype of ``grad``: float32 or float64.
        """
