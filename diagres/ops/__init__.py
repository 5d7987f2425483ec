"""Custom ops over the kernels: checks, choice of backend, and derivatives."""

from diagres.ops.backends import release_memory
from diagres.ops.functional import scan

__all__ = ["release_memory", "scan"]
