"""The CPU targets, each as a ratio measured side by side on two threads.

python benchmarks/speed.py [forward gradients ...]
"""

import functools
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

# Run by path, this file sees only its own folder, and `benchmarks` is not installed.
sys.path.append(str(Path(__file__).resolve().parent.parent))

import diagres
from benchmarks.cpu import model_speed, peers
from benchmarks.timing import Work, compare, hardware, report, seconds

LARGE = [(1, 100_000, 1024), (16, 4096, 512)]
AWKWARD = [(1, 100_000, 1000), (16, 4096, 520)]  # rows that start inside a cache line
SMALL = {(32, 256, 128): 3, (1, 1_000_000, 16): 1}  # and how many times JAX's speed each should be


def reservoir_and_inputs(
    shape: tuple[int, int, int],
) -> tuple[diagres.DiagonalReservoir, torch.Tensor]:
    return diagres.DiagonalReservoir(1, shape[2], seed=0), torch.randn(*shape[:2], 1)


def allocate_and_fill(shape: tuple[int, int, int]) -> None:
    torch.from_numpy(np.empty(shape, np.float32)).fill_(1)  # NumPy's huge pages, and both threads


def with_new_memory(work: Work) -> Work:
    """As on a first call, which has no freed output to use again."""

    def run() -> None:
        diagres.release_memory()
        work()

    return run


def forward() -> None:
    for shape in LARGE + AWKWARD + list(SMALL):
        reservoir, inputs = reservoir_and_inputs(shape)
        works: dict[str, Work] = {
            "first": with_new_memory(functools.partial(reservoir, inputs)),
            "ours": functools.partial(reservoir, inputs),
            "fill": functools.partial(allocate_and_fill, shape),
        }
        jax = peers.jax_scan(reservoir, inputs)  # which checks our result too
        times = compare(works if shape in AWKWARD else works | {"jax": jax})
        if shape not in AWKWARD:
            report(
                f"Forward {shape}",
                times["ours"],
                "`jax.lax.scan`",
                times["jax"],
                SMALL.get(shape, 4),
            )
        if shape not in SMALL:
            name = f"Forward {shape}, new memory"
            report(name, times["first"], "allocate and fill", times["fill"], 1.3, at_most=True)


def small_call() -> None:
    reservoir, inputs = reservoir_and_inputs((1, 100, 100))
    peers.jax_scan(reservoir, inputs)
    linear = torch.nn.Linear(1, 100)
    with torch.no_grad():
        times = compare({"ours": lambda: reservoir(inputs), "linear": lambda: linear(inputs)})
    report("Forward (1, 100, 100)", times["ours"], "`nn.Linear`", times["linear"], 5, at_most=True)


def reservoirpy() -> None:
    for shape in LARGE:
        reservoir, inputs = reservoir_and_inputs(shape)
        ours = compare({"ours": functools.partial(reservoir, inputs)})["ours"]
        for name, (node, _) in peers.reservoirpy_nodes(reservoir).items():
            # The warm-up starts its workers, or compiles for this shape.
            peers.reservoirpy_run(node, inputs if "JAX" in name else inputs[:, :10])()
            theirs = seconds(peers.reservoirpy_run(node, inputs))
            report(f"Forward {shape}", ours, name, theirs, 80 if name == "ReservoirPy" else None)


def with_gradients(function: Callable[..., torch.Tensor], arguments: list[torch.Tensor]) -> Work:
    leaves = [tensor.detach().requires_grad_() for tensor in arguments]
    cotangent = leaves[1].detach().clone()  # the same values in either layout
    return lambda: torch.autograd.grad(function(*leaves), leaves, cotangent)


def gradients() -> None:
    for batch, steps, hidden in LARGE:
        eigenvalues = 0.9 * torch.randn(hidden // 2, dtype=torch.complex64).sgn()
        x = torch.randn(batch, steps, hidden // 2, dtype=torch.complex64)
        works = {"ours": with_gradients(diagres.scan, [eigenvalues, x])}
        works["peer"] = with_gradients(*peers.philtorch_scan(eigenvalues, x))
        peers.check(
            "philtorch's gradient",
            works["peer"]()[0].view(batch, -1).sum(0),
            works["ours"]()[0],
            1e-3,
        )
        times = compare(works, rounds=3)
        report(
            f"`scan` and its gradients {batch, steps, hidden}",
            times["ours"],
            "philtorch",
            times["peer"],
            12 if batch > 1 else 8,
        )


def denormals() -> None:
    reservoir, inputs = reservoir_and_inputs(LARGE[1])
    impulse = torch.zeros_like(inputs)
    impulse[:, 0] = 1
    times = compare({"impulse": lambda: reservoir(impulse), "noise": lambda: reservoir(inputs)})
    report(
        f"Impulse, then silence {LARGE[1]}",
        times["impulse"],
        "random input",
        times["noise"],
        1.3,
        True,
    )


def step() -> None:
    diagonal, dense = (
        diagres.DiagonalReservoir(1, 1024, seed=0),
        diagres.DenseReservoir(1, 1024, seed=0),
    )
    input_t, state = torch.randn(1, 1), torch.randn(1, 1024)
    times = compare(
        {"ours": lambda: diagonal.step(input_t, state), "dense": lambda: dense.step(input_t, state)}
    )
    report("`step`, N = 1024", times["ours"], "the dense step", times["dense"], 3)


def start_up() -> None:
    code = (
        "import time, torch; start = time.perf_counter(); import diagres\n"
        "diagres.DiagonalReservoir(1, 128)(torch.ones(100, 1)); print(time.perf_counter() - start)"
    )
    times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(6)]
    first_call = statistics.median(times[1:])
    print(f"| Import and first call, kernels cached | {1e3 * first_call:.0f} | | | | < 1500 ms |")
    building = compare({"": lambda: diagres.DiagonalReservoir(1, 100_000)})[""]
    print(f"| Build 100,000 units | {1e3 * building:.0f} | | | | < 1000 ms |")
    reservoir = diagres.DiagonalReservoir(1, 1000)
    curve = compare({"": lambda: diagres.analysis.memory_curve(reservoir, 3000)}, rounds=3)[""]
    print(f"| Exact memory curve, N = 1000, 3000 lags | {1e3 * curve:.0f} | | | | < 1000 ms |")


if __name__ == "__main__":
    torch.set_num_threads(2)
    torch.manual_seed(0)
    print(hardware(), "\n\n| Work | ms | Beside | ms | Ratio | Target |\n|---|--:|---|--:|---|---|")
    scans = (forward, small_call, gradients, denormals, step, start_up, reservoirpy)
    models = (model_speed.linear_fit, model_speed.smooth_fits, model_speed.nonlinear_fit)
    for section in (*scans, *models, model_speed.predict, model_speed.generate):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
