"""Count the bytes that the Triton kernels load and store in a forward pass, in the interpreter.

The minimum is to read the input once and write the states once. Tiles and chunks are the real ones.

    TRITON_INTERPRET=1 python -m benchmarks.gpu.gpu_bytes
"""

from typing import Any
from unittest import mock

import numpy as np
import torch
from triton.runtime.interpreter import InterpreterBuilder

from diagres_kernels.gpu import launch, plan

CASES = {  # whether time is split, and whether the projection is fused
    "one pass": (False, False),
    "one pass, fused": (False, True),
    "split in time": (True, False),
    "split and fused": (True, True),
}
WIDTH, PAIRS = 128, 59


def traffic_ratio(split: bool, fused: bool) -> float:
    """For a split, the cost of one more of the shortest chunks; for one pass, of 512 steps."""
    if not split:
        moved, minimum = count_bytes(plan.Plan(plan.DEEP, 512), fused)
        return moved / minimum
    short, long = (count_bytes(plan.Plan(plan.WALK, plan.MIN_CHUNK, n), fused) for n in (3, 4))
    return (long[0] - short[0]) / (long[1] - short[1])


def count_bytes(own: plan.Plan, fused: bool) -> tuple[int, int]:
    """Return the bytes moved, and the minimum."""
    moved, steps = 0, own.chunks * own.chunk_steps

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

    x = torch.randn(1, steps, 1 if fused else WIDTH)
    weight = torch.randn(1, WIDTH) if fused else None
    with (
        counting("create_masked_load", 0),
        counting("create_masked_store", 1),
        mock.patch.object(plan, "choose", return_value=own),
    ):
        states = launch.scan(torch.rand(WIDTH) / 2, x, weight, None, PAIRS, False)
    return moved, x.nbytes + states.nbytes


if __name__ == "__main__":
    if not launch.INTERPRETED:
        raise SystemExit("set TRITON_INTERPRET=1")
    for case, (split, fused) in CASES.items():
        print(f"{case:16} {traffic_ratio(split, fused):.3f}×")
