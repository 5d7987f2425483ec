"""The Triton backend."""

from diagres_kernels.gpu.launch import INTERPRETED, adjoint, scan

__all__ = ["INTERPRETED", "adjoint", "scan"]
