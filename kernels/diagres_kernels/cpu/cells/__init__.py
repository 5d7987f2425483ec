"""The recurrent cells on a CPU: `diagres_kernels.cells.Kernels`, and a whole small step at once."""

from diagres_kernels.cpu.cells.launch import (
    Stepper,
    bank,
    bank_backward,
    empty,
    mixture,
    mixture_backward,
    supports,
)

__all__ = ["Stepper", "bank", "bank_backward", "empty", "mixture", "mixture_backward", "supports"]
