"""The CPU targets, each as a ratio measured side by side on two threads.

python benchmarks/speed.py [forward gradients ...]
"""

import functools
import statistics
import subprocess
import sys
from collections.abc import Callable

import numpy as np
import torch

import diagres
import peers
from timing import Work, compare, hardware, seconds

LARGE = [(1, 100_000, 1024), (16, 4096, 512)]
SMALL = [(32, 256, 128), (1, 1_000_000, 16)]


def report(
    work: str, ours: float, peer: str, theirs: float, target: float, at_most: bool = False
) -> None:
    ratio = ours / theirs if at_most else theirs / ours
    met = ratio <= target if at_most else ratio >= target
    wording = (
        f"{ratio:.2f}× the time | ≤ {target}×" if at_most else f"{ratio:.1f}× as fast | ≥ {target}×"
    )
    times = f"{1e3 * ours:.3g} | {peer} | {1e3 * theirs:.5g}"
    print(f"| {work} | {times} | {wording}{'' if met else ' (missed)'} |", flush=True)


def reservoir_and_inputs(
    shape: tuple[int, int, int],
) -> tuple[diagres.DiagonalReservoir, torch.Tensor]:
    return diagres.DiagonalReservoir(1, shape[2], seed=0), torch.randn(*shape[:2], 1)


def allocate_and_fill(shape: tuple[int, int, int]) -> None:
    torch.from_numpy(np.empty(shape, np.float32)).fill_(1)  # NumPy's huge pages, and both threads


def forward() -> None:
    for shape in LARGE + SMALL:
        reservoir, inputs = reservoir_and_inputs(shape)
        works: dict[str, Work] = {
            "ours": functools.partial(reservoir, inputs),
            "jax": peers.jax_scan(reservoir, inputs),
        }
        times = compare(works | {"fill": functools.partial(allocate_and_fill, shape)})
        row = functools.partial(report, f"Forward {shape}", times["ours"])
        row("`jax.lax.scan`", times["jax"], 4 if shape in LARGE else 1)
        if shape in LARGE:
            row("allocate and fill", times["fill"], 1.5, at_most=True)


def reservoirpy() -> None:
    for shape in LARGE:
        reservoir, inputs = reservoir_and_inputs(shape)
        peers.reservoirpy_run(shape[2], inputs[:, :10])()  # starts its workers
        ours = compare({"ours": functools.partial(reservoir, inputs)})["ours"]
        report(
            f"Forward {shape}",
            ours,
            "ReservoirPy",
            seconds(peers.reservoirpy_run(shape[2], inputs)),
            80,
        )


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
            8,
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


def fit() -> None:
    from reservoirpy.nodes import Ridge

    inputs = np.random.default_rng(0).standard_normal((100_000, 1))
    targets = np.roll(inputs, 5, 0)
    peer = peers.reservoirpy_node(1024) >> Ridge(1e-2)
    theirs = seconds(lambda: peer.fit(inputs, targets, warmup=100))
    peers.check(
        "ReservoirPy's fit", peer.run(inputs[:500])[300:], torch.from_numpy(targets[300:500])
    )
    model = diagres.ESN(
        diagres.DiagonalReservoir(1, 1024, seed=0, dtype=torch.float64), 1, alpha=1e-2
    )
    ours = compare({"fit": lambda: model.fit(inputs, targets, 100)})["fit"]
    peers.check("our fit", model.predict(inputs[:500])[300:], torch.from_numpy(targets[300:500]))
    report("`ESN.fit`, float64, N = 1024, T = 100,000", ours, "ReservoirPy", theirs, 60)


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
    for section in (forward, gradients, denormals, step, start_up, fit, reservoirpy):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
