"""The budget's counts of the Triton kernel, from its compiled code and its launcher."""

from typing import NamedTuple

import torch

from benchmarks.gpu import gpu_compile
from benchmarks.gpu.gpu_compile import SHAPES

TARGET = gpu_compile.TARGETS["sm_90"]
# Each count is the worst of its works.
ROWS = {
    "forward": ("scan", "fused"),
    "adjoint": ("adjoint", "adjoint_sums"),
    "per_step_forward": ("real_steps", "complex_steps"),
    "per_step_backward": ("real_steps_adjoint", "complex_steps_adjoint"),
}
# These read a narrow input one number at a time, by all the threads together.
WITH_NARROW_INPUT = ("fused", "adjoint_sums")
FLOAT64_WORKS = ("probe", "widest_probe", "complex_steps_adjoint")
MIDDLE_SHAPES = [(16, 4096, 512), (8, 4096, 256)]


class Loop(NamedTuple):
    instructions_per_kib: float
    narrow_accesses: int
    spilled_bytes: int


def main_loop(work: str, shape: tuple[int, int, int]) -> Loop:
    """Of the last launch that a piece of work makes, in float32."""
    arguments = gpu_compile.launches(work, shape)[-1][1]
    compiled = gpu_compile.compile_launch(arguments, TARGET)
    loop = gpu_compile.main_loop(compiled)
    states = arguments["COLUMNS"] * 2 ** (arguments["LOG_RUNS"] + arguments["LOG_STEPS"])
    kib_per_warp = 4 * states / 1024 / arguments["num_warps"]
    accesses = [i for i in loop if "STG" in i or ("LDG" in i and work not in WITH_NARROW_INPUT)]
    narrow = sum(".128" not in instruction for instruction in accesses)
    return Loop(len(loop) / kib_per_warp, narrow, gpu_compile.resources(compiled)["spilled"])


def main_loops() -> dict[str, float]:
    counts = {"accesses_below_128_bits": 0.0, "spilled_bytes": 0.0}
    for prefix, shape in [("", SHAPES["walk"]), ("four_warp_", SHAPES["deep"])]:
        for row, works in ROWS.items():
            loops = [main_loop(work, shape) for work in works]
            worst = max(loop.instructions_per_kib for loop in loops)
            counts[f"{prefix}{row}_instructions_per_kib"] = worst
            counts["accesses_below_128_bits"] += sum(loop.narrow_accesses for loop in loops)
            counts["spilled_bytes"] += sum(loop.spilled_bytes for loop in loops)
    return counts


def float64_spills() -> dict[str, float]:
    """Of the works that need the most registers, in the tile that does."""
    spilled = 0
    for work in FLOAT64_WORKS:
        arguments = gpu_compile.launches(work, SHAPES["deep"], torch.float64)[-1][1]
        spilled += gpu_compile.resources(gpu_compile.compile_launch(arguments, TARGET))["spilled"]
    return {"float64_spilled_bytes": spilled}


def compilations(launches: list[gpu_compile.Arguments]) -> int:
    """How many different kernels Triton would build for these launches."""
    signatures = [(*gpu_compile.signature(a, TARGET)[1:], a["num_warps"]) for a in launches]
    return len(set(map(repr, signatures)))


def launcher() -> dict[str, float]:
    middle = [gpu_compile.launches("scan", shape) for shape in MIDDLE_SHAPES]
    shapes = [(batch, steps, 256) for batch in (1, 3, 16, 999) for steps in (1, 7, 4096, 10**5 + 1)]
    varied = [arguments for shape in shapes for _, arguments in gpu_compile.launches("scan", shape)]
    return {
        "middle_shape_launches": max(map(len, middle)),
        "middle_shape_fewest_programs": min(launches[-1][0] for launches in middle),
        "compilations_for_16_shapes": compilations(varied),
    }
