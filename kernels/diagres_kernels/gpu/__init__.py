"""The Triton backend."""

from diagres_kernels.gpu.launch import (
    INTERPRETED,
    MAX_FUSED_INPUTS,
    MAX_FUSED_TERMS,
    adjoint,
    adjoint_sums,
    cascade,
    probe,
    read_out,
    scan,
)

__all__ = [
    "INTERPRETED",
    "MAX_FUSED_INPUTS",
    "MAX_FUSED_TERMS",
    "adjoint",
    "adjoint_sums",
    "cascade",
    "probe",
    "read_out",
    "scan",
]
