"""The Numba backend: SIMD across modes, threads across batch and time."""

from diagres_kernels.cpu import cells, gram, loop, mixing, rotations
from diagres_kernels.cpu.counting import count_above
from diagres_kernels.cpu.launch import (
    Scan,
    adjoint,
    adjoint_per_step,
    probe,
    read_out,
    scan,
    scan_per_step,
    step,
)
from diagres_kernels.cpu.layers import cascade
from diagres_kernels.cpu.resources import release_memory

# Beyond so many vector operations a state, matrix products on chunks beat the fused reductions.
MAX_FUSED_TERMS = 24
MAX_FUSED_INPUTS = 32  # of a cascade, whose projection is a plain loop

__all__ = [
    "Scan",
    "adjoint",
    "adjoint_per_step",
    "cascade",
    "cells",
    "count_above",
    "gram",
    "loop",
    "mixing",
    "probe",
    "read_out",
    "release_memory",
    "rotations",
    "scan",
    "scan_per_step",
    "step",
]
