"""Count the bytes that the Triton kernels load and store in a forward pass, in the interpreter.

The minimum is to read the input once and write the states once. Tiles and chunks are the real ones.

    TRITON_INTERPRET=1 python benchmarks/gpu_bytes.py
"""

from typing import Any
from unittest import mock

import torch
from triton.runtime.interpreter import InterpreterBuilder

from diagres_kernels.gpu import kernels, launch, plan

# name: (whether time is split, whether the projection is fused, target)
CASES = {
    "one pass": (False, False, 1.05),
    "one pass, fused": (False, True, 1.05),
    "split in time": (True, False, 1.55),
    "split and fused": (True, True, 1.1),
}
WIDTH, PAIRS = 64, 29
MULTIPROCESSORS = 132


def traffic_ratio(split: bool, fused: bool) -> float:
    """For a split, the cost of one more chunk: the worst case, which long sequences approach."""
    if not split:
        moved, minimum = count_bytes(2 * plan.MIN_CHUNK, fused)
        return moved / minimum
    short, long = (count_bytes(chunks * plan.MIN_CHUNK, fused) for chunks in (3, 4))
    return (long[0] - short[0]) / (long[1] - short[1])


def count_bytes(steps: int, fused: bool) -> tuple[int, int]:
    """Return the bytes moved, and the minimum."""
    moved = 0

    def counting(name: str, mask_position: int) -> Any:
        original = getattr(InterpreterBuilder, name)

        def method(builder: Any, pointers: Any, *arguments: Any) -> Any:
            nonlocal moved
            size = pointers.get_element_ty().primitive_bitwidth // 8
            moved += size * int(arguments[mask_position].data.sum())
            return original(builder, pointers, *arguments)

        return mock.patch.object(InterpreterBuilder, name, method)

    x = torch.randn(1, steps, 1 if fused else WIDTH)
    weight = torch.randn(1, WIDTH) if fused else None
    with (
        counting("create_masked_load", 0),
        counting("create_masked_store", 1),
        mock.patch.object(launch, "multiprocessors", return_value=MULTIPROCESSORS),
        # No address depends on a state, and the interpreter's scan would take many minutes.
        mock.patch.object(kernels, "_scan_tile", lambda *args: kernels._halves(args[2])),
    ):
        states = launch.scan(torch.rand(WIDTH) / 2, x, weight, None, PAIRS, False)
    return moved, x.nbytes + states.nbytes


if __name__ == "__main__":
    if not launch.INTERPRETED:
        raise SystemExit("set TRITON_INTERPRET=1")
    for case, (split, fused, target) in CASES.items():
        print(f"{case:16} {traffic_ratio(split, fused):.3f}×  target {target}×")
