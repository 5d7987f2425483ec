"""Custom ops over the kernels: checks, choice of backend, and derivatives."""

from diagres.ops.functional import scan

__all__ = ["scan"]
