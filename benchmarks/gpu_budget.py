"""Count what would limit a GPU, with none: instructions, launches, waits and traffic.

Kernels are compiled for sm_90 in float32, from the real launcher's calls. Models run on a pretend
device, with N = 1024. Launches are Triton's plus torch's compute calls.

    python benchmarks/gpu_budget.py [--json] [--steps 1000000]
"""

import argparse
import json
import os
import sys
from pathlib import Path

os.environ.pop("TRITON_INTERPRET", None)

import torch

# Run by path, this file sees only its own folder, and `benchmarks` is not installed.
sys.path.append(str(Path(__file__).resolve().parent.parent))

import diagres
from benchmarks.gpu import gpu_compile, pretend_device
from benchmarks.gpu.pretend_device import DEVICE, LAUNCHES, WAITS

TARGET = gpu_compile.TARGETS["sm_90"]


def kernel_counts() -> dict[str, float]:
    """Of the main loop at (1, 100000, 1000), where a trip of one warp handles 4 KiB."""
    counts, spilled, narrow = {}, 0, 0
    for work in ("scan", "fused", "adjoint", "adjoint_sums"):
        arguments = gpu_compile.launches(work, gpu_compile.SHAPES["walk"])[-1][1]
        compiled = gpu_compile.compile_launch(arguments, TARGET)
        loop = gpu_compile.main_loop(compiled)
        counts[work] = len(loop) / (4 * arguments["COLUMNS"] * 2 ** arguments["LOG_STEPS"] / 1024)
        spilled += gpu_compile.resources(compiled)["spilled"]
        # The narrow input is read one number at a time, by all the threads together.
        accesses = [i for i in loop if "STG" in i or ("LDG" in i and work in ("scan", "adjoint"))]
        narrow += sum(".128" not in instruction for instruction in accesses)
    return {
        "forward_instructions_per_kib": max(counts["scan"], counts["fused"]),
        "adjoint_instructions_per_kib": max(counts["adjoint"], counts["adjoint_sums"]),
        "accesses_below_128_bits": narrow,
        "spilled_bytes": spilled,
    }


def launcher_counts() -> dict[str, float]:
    shapes = [(16, 4096, 512), (8, 4096, 256)]
    sizes = [(batch, steps, 256) for batch in (1, 3, 16, 999) for steps in (1, 7, 4096, 10**5 + 1)]
    kinds = {
        repr((*gpu_compile.signature(arguments, TARGET)[1:], arguments["num_warps"]))
        for shape in sizes
        for _, arguments in gpu_compile.launches("scan", shape)
    }
    return {
        "middle_shape_launches": max(len(gpu_compile.launches("scan", s)) for s in shapes),
        "compilations_for_16_shapes": len(kinds),
    }


def model_counts(steps: int) -> dict[str, float]:
    counts: dict[str, float] = {}
    noise = torch.randn(steps + 1, 1, generator=torch.Generator().manual_seed(0))
    for name, features in [("linear", None), ("mixed", "mixed")]:
        with pretend_device.counting():
            series = noise.to(DEVICE)
            model = diagres.ESN(
                diagres.DiagonalReservoir(1, 1024, seed=0, device=DEVICE), 1, features
            )
        with pretend_device.counting():
            model.fit(series[:-1], series[1:], 100, progress=False)
        counts |= {f"{name}_fit_launches": LAUNCHES.total(), f"{name}_fit_syncs": WAITS.total()}
        totals = []
        for length in (10, 1010):
            with pretend_device.counting():
                model.generate(series[:200], length)
            totals.append(LAUNCHES.total())
        counts["generate_launches"] = max(counts.get("generate_launches", 0), totals[1] - totals[0])
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", action="store_true", help="print one object")
    parser.add_argument("--steps", type=int, default=1_000_000, help="of the fits")
    options = parser.parse_args()
    found = kernel_counts() | launcher_counts() | model_counts(options.steps)
    print(
        json.dumps(found) if options.json else "\n".join(f"{k:32}{v:g}" for k, v in found.items())
    )
