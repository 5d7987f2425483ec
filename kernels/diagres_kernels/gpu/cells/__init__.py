"""The recurrent cells in Triton: `diagres_kernels.cells.Kernels`."""

from diagres_kernels.gpu.cells.launch import (
    bank,
    bank_backward,
    empty,
    mixture,
    mixture_backward,
    supports,
)

__all__ = ["bank", "bank_backward", "empty", "mixture", "mixture_backward", "supports"]
