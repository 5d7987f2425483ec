"""Compile the Triton kernels that the launcher chooses, with no GPU, and report their resources.

The real launcher runs on meta tensors, and its launches are recorded. Triton's own binder then
turns each one into a signature, so the compiled code is the code that a GPU would run.

    python -m benchmarks.gpu.gpu_compile --targets sm_90
"""

import argparse
import itertools
import json
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, CompiledKernel, make_backend
from triton.runtime.jit import create_function_from_signature

from diagres_kernels.gpu import kernels, launch

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
MULTIPROCESSORS = 132  # of an H100
WORKS: tuple[str, ...] = (
    "scan",
    "fused",
    "adjoint",
    "adjoint_sums",
    "probe",
    "read_out",
    "cascade",
    "half",
)
WORKS += ("real_steps", "complex_steps", "real_steps_adjoint", "complex_steps_adjoint")
WORKS += ("widest_probe", "widest_read_out")
# One shape for each tile, and a width that allows no wide access.
SHAPES = {"walk": (1, 10**5, 1000), "narrow": (1, 10**6, 7), "deep": (8, 4096, 256)}

Arguments = dict[str, Any]


def launches(
    work: str, shape: tuple[int, int, int], dtype: torch.dtype = torch.float32
) -> list[tuple[int, Arguments]]:
    """The grid and the arguments of each launch that a piece of work makes."""
    (batch, steps, width), recorded = shape, []
    with torch.device("meta"):
        modes, full, narrow = (
            torch.empty(s, dtype=dtype) for s in [(width,), shape, (batch, steps, 1)]
        )
        common = (modes, narrow, modes[None], full[:, 0], width // 2 - 1)
        lengths, layers = torch.empty(batch, dtype=torch.int64), modes.expand(2, -1)
        # Complex modes fill an even width, and real ones are given the same.
        even = torch.empty(batch, steps, width + width % 2, dtype=dtype)
    pairs = even.shape[-1] // 2
    start = even[:, 0]
    most = launch.MAX_FUSED_TERMS - 1  # beside one input
    works: dict[str, Callable[[], object]] = {
        "scan": lambda: launch.scan(modes, full, None, *common[3:], False),
        "fused": lambda: launch.scan(*common, False),
        "half": lambda: launch.scan(modes, full.bfloat16(), None, None, 2, False, torch.bfloat16),
        "adjoint": lambda: launch.adjoint(modes, full, full, 2, True),
        "adjoint_sums": lambda: launch.adjoint_sums(modes, full, full, narrow, 2, True),
        "probe": lambda: launch.probe(*common, lengths, narrow.expand(-1, -1, 3)),
        "read_out": lambda: launch.read_out(*common, lengths, modes[:, None]),
        "widest_probe": lambda: launch.probe(*common, lengths, narrow.expand(-1, -1, most)),
        "widest_read_out": lambda: launch.read_out(*common, lengths, modes.expand(most, -1).T),
        "cascade": lambda: launch.cascade(
            layers, narrow, layers[:, None], full[:, :2], [2, 2], None, 1, 1
        ),
        "real_steps": lambda: launch.scan_per_step(even, even, start, 0, False, dtype),
        "complex_steps": lambda: launch.scan_per_step(even, even, start, pairs, False, dtype),
        "real_steps_adjoint": lambda: launch.adjoint_per_step(even, even, even, start, 0, False),
        "complex_steps_adjoint": lambda: launch.adjoint_per_step(
            even, even, even, start, pairs, False
        ),
    }
    with (
        mock.patch.object(launch, "dispatch", lambda *call: recorded.append(call)),
        mock.patch.object(launch, "multiprocessors", return_value=MULTIPROCESSORS),
    ):
        works[work]()
    return recorded


def signature(
    arguments: Arguments, target: GPUTarget, kernel: Any = kernels.sweep
) -> tuple[Any, ...]:
    """(options, types, constants, attributes): all that Triton compiles a kernel for."""
    backend = make_backend(target)
    binder = create_function_from_signature(kernel.signature, kernel.params, backend)
    return kernel._pack_args(backend, arguments, *binder(**arguments))


def compile_launch(
    arguments: Arguments, target: GPUTarget, kernel: Any = kernels.sweep
) -> CompiledKernel:
    options, *source = signature(arguments, target, kernel)
    return triton.compile(ASTSource(kernel, *source), target=target, options=options.__dict__)


def inspected(compiled: CompiledKernel, *command: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        Path(cubin.name).write_bytes(compiled.asm["cubin"])
        return subprocess.check_output([*command, cubin.name], text=True, stderr=subprocess.PIPE)


def resources(compiled: CompiledKernel) -> dict[str, int]:
    usage = {"shared": compiled.metadata.shared, "atomics": compiled.asm["ttir"].count("tt.atomic")}
    if "cubin" not in compiled.asm:
        fields, report = (
            {"registers": r"\.vgpr_count", "spilled": r"\.vgpr_spill_count"},
            compiled.asm["amdgcn"],
        )
    else:
        fields = {"registers": "REG", "spilled": "STACK"}
        report = inspected(compiled, triton.knobs.nvidia.cuobjdump.path, "-res-usage")
    return usage | {
        name: int(re.findall(rf"{key}:\s*(\d+)", report)[0]) for name, key in fields.items()
    }


def main_loop(compiled: CompiledKernel) -> list[str]:
    """The instructions of the first loop that touches global memory."""
    lines = inspected(compiled, triton.knobs.nvidia.nvdisasm.path, "-c").splitlines()
    labels, instructions = {}, list[str]()
    for line in lines:
        if label := re.match(r"(\.L_x_\d+):", line):
            labels[label[1]] = len(instructions)
        elif found := re.match(r"\s+/\*[0-9a-f]+\*/\s+(.*?);", line):
            instructions.append(found[1])
            jump = re.search(r"BRA.*\((\.L_x_\d+)\)", line)
            body = instructions[labels[jump[1]] :] if jump and jump[1] in labels else []
            if any("LDG" in instruction for instruction in body):
                return body
    raise ValueError("the kernel has no loop over memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--works", nargs="+", choices=WORKS, default=WORKS)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    options = parser.parse_args()
    for case in itertools.product(options.targets, options.works, options.shapes, options.dtypes):
        target, work, shape, dtype = case
        last = launches(work, SHAPES[shape], getattr(torch, dtype))[-1][1]
        row = dict(zip(("target", "work", "shape", "dtype"), case, strict=True))
        print(json.dumps(row | resources(compile_launch(last, TARGETS[target]))), flush=True)


if __name__ == "__main__":
    main()
