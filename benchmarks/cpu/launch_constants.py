"""Try other values of the scan's launch constants, one at a time. `throughput.py` runs this."""

import functools
import importlib
import math
from unittest import mock

import torch

import diagres
from benchmarks.timing import compare
from diagres.ops import backends

SHAPES = {
    "cpu": [(1, 20_000, 64), (32, 256, 128)],
    "cuda": [(1, 100_000, 1024), (16, 4096, 512), (8, 4096, 256), (1, 1_000_000, 32)],
}


def choices(device: str) -> tuple[object, dict[str, list[object]]]:
    """The module that holds the constants, and the values to try."""
    if backends.choose("auto", torch.device(device)) != "triton":
        schedule = importlib.import_module("diagres_kernels.cpu.schedule")
        return schedule, {"ELEMENTS_PER_THREAD": [1 << 14, 1 << 18]}
    plan = importlib.import_module("diagres_kernels.gpu.plan")
    tile = plan.Tile
    return plan, {
        "WALK": [tile(1, 4, 128, 1), tile(1, 16, 128, 1), tile(1, 8, 256, 2)],
        "NARROW": [tile(4, 8, 32, 1), tile(8, 4, 16, 1)],
        "DEEP": [tile(16, 4, 32, 4), tile(32, 8, 16, 4), tile(32, 8, 32, 8), tile(8, 8, 64, 4)],
        "PROGRAMS_TO_FILL": [4, 16],
        "PROGRAMS_WHEN_SPLIT": [8, 32],
        "MIN_CHUNK": [32, 256],
        "SHORT": [256, 8192],
    }


def scan_and_differentiate(eigenvalues: torch.Tensor, x: torch.Tensor) -> None:
    states = diagres.scan(eigenvalues, x)
    torch.autograd.grad(states, [eigenvalues, x], x.detach())


def sweep(device: str) -> list[str]:
    """One line for each constant: its best value, by the geometric mean of forward and backward."""
    module, values = choices(device)
    works = {}
    for batch, steps, hidden in SHAPES[device]:
        x = torch.randn(batch, steps, hidden // 2, dtype=torch.complex64, device=device)
        eigenvalues = 0.9 * x[0, 0].sgn()
        works[f"{batch, steps, hidden}"] = functools.partial(
            scan_and_differentiate, eigenvalues.requires_grad_(), x.requires_grad_()
        )

    def seconds(name: str, value: object) -> float:
        with mock.patch.object(module, name, value):
            return math.prod(compare(works, device, rounds=3).values()) ** (1 / len(works))

    lines = []
    for name, others in values.items():
        current = getattr(module, name)
        times = {value: seconds(name, value) for value in [current, *others]}
        best = min(times, key=times.__getitem__)
        lines.append(
            f"- {name}: best {best}, {times[current] / times[best]:.2f}× as fast as {current}"
        )
    return lines
