"""Count the bytes that the Triton kernels load and store in a forward pass, in the interpreter.

The minimum is to read the input once and write the states once. Tiles and chunks are the real ones.

    TRITON_INTERPRET=1 python benchmarks/gpu_bytes.py
"""

from typing import Any
from unittest import mock

import torch
from triton.runtime.interpreter import InterpreterBuilder

from diagres_kernels.gpu import launch, plan

# name: (steps, whether the projection is fused, target). The last chunk is read only once, so the
# ratio of a split grows with the number of chunks, towards 1.5 and the carries' share.
CASES = {
    "one pass": (2 * plan.MIN_CHUNK, False, 1.05),
    "one pass, fused": (2 * plan.MIN_CHUNK, True, 1.05),
    "split in time": (16 * plan.MIN_CHUNK, False, 1.55),
    "split and fused": (16 * plan.MIN_CHUNK, True, 1.1),
}
WIDTH, PAIRS = 64, 29
MULTIPROCESSORS = 132


def traffic_ratio(steps: int, fused: bool) -> float:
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
        mock.patch.object(launch, "multiprocessors", lambda _: MULTIPROCESSORS),
        # No address depends on a state, and the interpreter's scan would take many minutes.
        mock.patch.object(
            launch.kernels, "_scan_tile", lambda _, __, drive, *___: launch.kernels._halves(drive)
        ),
    ):
        states = launch.scan(torch.rand(WIDTH) / 2, x, weight, None, PAIRS, False)
    return moved / (x.nbytes + states.nbytes)


if __name__ == "__main__":
    if not launch.INTERPRETED:
        raise SystemExit("set TRITON_INTERPRET=1")
    for case, (steps, fused, target) in CASES.items():
        print(
            f"{case:16} (1, {steps}, {WIDTH})  {traffic_ratio(steps, fused):.3f}×  target {target}×"
        )
