"""The Numba backend: SIMD across modes, threads across batch and time."""

from diagres_kernels.cpu.launch import adjoint, probe, read_out, scan, step
from diagres_kernels.cpu.layers import cascade

__all__ = ["adjoint", "cascade", "probe", "read_out", "scan", "step"]
