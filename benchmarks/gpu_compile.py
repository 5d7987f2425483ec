"""Compile every Triton kernel that the launcher can choose, with no GPU, and report resources.

The real launcher runs on meta tensors, and its launches are recorded. Triton's own binder then
turns each one into a signature, so the compiled code is the code that a GPU would run.

    python benchmarks/gpu_compile.py --targets sm_90
"""

import argparse
import itertools
import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from diagres_kernels.gpu import kernels, launch

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float16]
# Both tiles, with rows that Triton treats as aligned (a multiple of 16) and rows it does not.
WIDTHS = {"aligned": [64, 16], "unaligned": [101, 7]}


def record_launches(widths: list[int]) -> list[dict[str, Any]]:
    """Run the launcher over every dtype and path, and keep one launch of each kind."""
    launches: dict[tuple[Any, ...], dict[str, Any]] = {}

    def record(programs: int, arguments: dict[str, Any]) -> None:
        names = ("TASK", "FUSED", "COLUMNS")
        kind = (*map(arguments.get, names), arguments["source"].dtype, arguments["width"] % 16 == 0)
        launches.setdefault(kind, arguments)

    with mock.patch.object(launch, "dispatch", record), torch.device("meta"):
        for width, dtype, steps in itertools.product(widths, DTYPES, [100, 100_000]):
            eigenvalues = torch.empty(width, dtype=torch.promote_types(dtype, torch.float32))
            x = torch.empty(1, steps, width, dtype=dtype)
            states = launch.scan(eigenvalues, x, None, None, 2, False)
            launch.adjoint(eigenvalues, x, states, 2, True)
            for inputs in (1, 5):
                weight = eigenvalues.new_empty(inputs, width)
                launch.scan(eigenvalues, x[..., :inputs], weight, states[:, 0], 2, False)
        # Triton treats a width of 1 as a constant, and gives larger integers 64 bits.
        for name, shape in [("one mode", (1, 100_000, 1)), ("long", (1, 2**32, 64))]:
            regular, launches = launches, {}
            launch.scan(torch.empty(shape[-1]), torch.empty(shape), None, None, 0, False)
            launches = regular | {(name, *kind): found for kind, found in launches.items()}
    return list(launches.values())


def compile_launch(arguments: dict[str, Any], target: GPUTarget) -> Any:
    kernel, backend = kernels.sweep, make_backend(target)
    binder = create_function_from_signature(kernel.signature, kernel.params, backend)
    keywords = arguments | launch.OPTIONS
    options, signature, constants, attributes = kernel._pack_args(
        backend, keywords, *binder(**keywords)
    )
    source = ASTSource(kernel, signature, constants, attributes)
    return triton.compile(source, target=target, options=options.__dict__)


def resources(compiled: Any) -> dict[str, int]:
    usage = {"shared": compiled.metadata.shared, "atomics": compiled.asm["ttir"].count("tt.atomic")}
    if "cubin" not in compiled.asm:
        found = re.findall(r"\.vgpr_count:\s+(\d+)", compiled.asm["amdgcn"])
        return usage | {"registers": int(found[0])}
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        Path(cubin.name).write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin.name]
        report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    fields = {"registers": "REG", "stack": "STACK", "local": "LOCAL"}
    return usage | {
        name: int(re.findall(rf"{key}:(\d+)", report)[0]) for name, key in fields.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--rows", nargs="+", choices=WIDTHS, default=list(WIDTHS))
    options = parser.parse_args()
    launches = record_launches([width for rows in options.rows for width in WIDTHS[rows]])
    for target, arguments in itertools.product(options.targets, launches):
        row = {
            "target": target,
            "task": arguments["TASK"],
            "fused": arguments["FUSED"],
            "columns": arguments["COLUMNS"],
            "width": arguments["width"],
            "dtype": str(arguments["source"].dtype).removeprefix("torch."),
        }
        print(json.dumps(row | resources(compile_launch(arguments, TARGETS[target]))), flush=True)


if __name__ == "__main__":
    main()
