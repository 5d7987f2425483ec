"""The Triton backend."""

from diagres_kernels.gpu import cells
from diagres_kernels.gpu.launch import (
    INTERPRETED,
    MAX_FUSED_INPUTS,
    MAX_FUSED_TERMS,
    adjoint,
    adjoint_per_step,
    adjoint_sums,
    cascade,
    probe,
    read_out,
    scan,
    scan_per_step,
)

__all__ = [
    "INTERPRETED",
    "MAX_FUSED_INPUTS",
    "MAX_FUSED_TERMS",
    "adjoint",
    "adjoint_per_step",
    "adjoint_sums",
    "cascade",
    "cells",
    "probe",
    "read_out",
    "scan",
    "scan_per_step",
]
