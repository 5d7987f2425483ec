"""The Numba backend: SIMD across modes, threads across batch and time."""

from diagres_kernels.cpu.launch import adjoint, probe, read_out, scan, step

__all__ = ["adjoint", "probe", "read_out", "scan", "step"]
