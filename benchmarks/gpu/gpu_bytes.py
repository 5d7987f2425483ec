"""Count the bytes that the Triton kernel loads and stores, in the interpreter.

The minimum is to read each operand once and write each result once. Tiles and chunks are the real
ones.

    TRITON_INTERPRET=1 python -m benchmarks.gpu.gpu_bytes
"""

from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from triton.runtime.interpreter import InterpreterBuilder

from diagres_kernels.gpu import launch, plan

WORKS = ("scan", "fused", "per-step forward", "per-step backward")
WIDTH = 128
PAIRS = 59


def traffic_ratio(work: str, split: bool) -> float:
    """For a split, the cost of one more of the shortest chunks; for one pass, of 256 steps."""
    if not split:
        with launch.forced(plan.DEEP):
            moved, minimum = count_bytes(work, 256)
        return moved / minimum
    with launch.forced(plan.WALK, plan.MIN_CHUNK):
        moved, minimum = count_bytes(work, 3 * plan.MIN_CHUNK)
        moved_before, minimum_before = count_bytes(work, 2 * plan.MIN_CHUNK)
    return (moved - moved_before) / (minimum - minimum_before)


def run(work: str, steps: int) -> list[Tensor]:
    """Do the work, and return its operands and results that grow with time."""
    x = torch.randn(1, steps, 1 if work == "fused" else WIDTH)
    gates = torch.rand(1, steps, WIDTH) / 2
    if work == "per-step forward":
        return [gates, x, launch.scan_per_step(gates, x, None, 0, False, x.dtype)]
    if work == "per-step backward":
        states = torch.randn_like(x)
        adjoint, products = launch.adjoint_per_step(gates, x, states, None, 0, False)
        assert products is not None
        return [gates, x, states, adjoint, products]
    weight = torch.randn(1, WIDTH) if work == "fused" else None
    return [x, launch.scan(gates[0, 0], x, weight, None, PAIRS, False)]


def count_bytes(work: str, steps: int) -> tuple[int, int]:
    """Return the bytes moved, and the minimum."""
    moved = 0

    def counting(name: str, mask_position: int) -> Any:
        original = getattr(InterpreterBuilder, name)

        def method(builder: Any, pointers: Any, *arguments: Any) -> Any:
            nonlocal moved
            size = pointers.get_element_ty().primitive_bitwidth // 8
            # The threads of a program that read one address share one access.
            mask = np.broadcast_to(arguments[mask_position].data, pointers.data.shape).astype(bool)
            moved += size * len(np.unique(pointers.data[mask]))
            return original(builder, pointers, *arguments)

        return mock.patch.object(InterpreterBuilder, name, method)

    with counting("create_masked_load", 0), counting("create_masked_store", 1):
        tensors = run(work, steps)
    return moved, sum(tensor.nbytes for tensor in tensors)


if __name__ == "__main__":
    if not launch.INTERPRETED:
        raise SystemExit("set TRITON_INTERPRET=1")
    for work in WORKS:
        whole = traffic_ratio(work, split=False)
        print(f"{work:20} one pass {whole:.3f}×, split {traffic_ratio(work, split=True):.3f}×")
