"""Whole processes with an empty and a filled kernel cache, and small fits beside the kernels.

python -m benchmarks.cpu.cold_start [processes small_fits]
"""

import functools
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time

import torch

import diagres
from benchmarks.timing import Work, compare, hardware, report
from diagres.ops import backends

ROUNDS = 3
_README = """
series = diagres.data.mso(2000, oscillators=5)
model = diagres.ESN(diagres.DiagonalReservoir(1, 200, seed=0), 1)
model.fit(series[:1499], series[1:1500], washout=200)
model.generate(series[:1500], steps=100)
"""
_FORECAST = """
torch.manual_seed(0)
diagres.Forecaster(12).fit(torch.sin(0.3 * torch.arange(500)) + 0.1 * torch.randn(500)).predict()
"""
_RNN = "diagres.{}(3, 128, 2, batch_first=True)(torch.randn(8, 1000, 3))[0].sum().backward()"
PROGRAMS = {
    "The README's first example": _README,
    "`Forecaster(12)` on 500 values": _FORECAST,
    "`ReservoirRNN`, first training step": _RNN.format("ReservoirRNN"),
    "`GatedRNN`, first training step": _RNN.format("GatedRNN"),
    "`ReservoirLayer`, first training step": (
        "diagres.ReservoirLayer(3, 128)(torch.randn(8, 1000, 3)).sum().backward()"
    ),
}
SMALL_FITS = [(200, 20), (1500, 200), (7000, 50), (700, 500)]  # steps, units; up to the limit


def process_seconds(program: str, cache: str) -> tuple[float, float]:
    """The time of the whole process, and of the part after its imports."""
    code = (
        "import time, torch, diagres\ntorch.set_num_threads(2)\nstart = time.perf_counter()\n"
        f"{program}\nprint(time.perf_counter() - start)"
    )
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}
    )
    return time.perf_counter() - start, float(output)


def processes() -> None:
    print("\n| Seconds | Empty cache | Filled | Ratio | After the imports: empty | Filled |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, program in PROGRAMS.items():
        rounds = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                rounds.append([*process_seconds(program, cache), *process_seconds(program, cache)])
        empty, empty_work, filled, filled_work = map(statistics.median, zip(*rounds, strict=True))
        whole = f"{empty:.2f} | {filled:.2f} | {empty / filled:.2f}"
        print(f"| {name} | {whole} | {empty_work:.2f} | {filled_work:.2f} |", flush=True)


def on_kernels(work: Work) -> None:
    with backends.job(math.inf):
        work()


def fit(series: torch.Tensor, units: int, features: str | None) -> None:
    """One point of a grid search."""
    model = diagres.ESN(diagres.DiagonalReservoir(1, units, seed=0), 1, features)
    model.fit(series[:-1], series[1:], washout=50, progress=False)


def forecast(series: torch.Tensor) -> None:
    diagres.Forecaster(12).fit(series).predict()


def small_fits() -> None:
    print("\n| Work | ms | Beside | ms | Ratio | Target |\n|---|--:|---|--:|---|---|")
    series = diagres.data.mso(7000, oscillators=5) / 5 + 0.1 * torch.randn(7000, 1)
    works: dict[str, Work] = {
        f"Fit, {features or 'linear'}, {steps} steps, {units} units": functools.partial(
            fit, series[:steps], units, features
        )
        for steps, units in SMALL_FITS
        for features in (None, "mixed")
    }
    for steps in (100, 500):
        works[f"`Forecaster(12)`, {steps} values"] = functools.partial(forecast, series[:steps, 0])
    for name, work in works.items():
        times = compare({"small": work, "kernels": functools.partial(on_kernels, work)})
        report(name, times["small"], "the kernels", times["kernels"], 1.5, at_most=True)


if __name__ == "__main__":
    torch.set_num_threads(2)
    torch.manual_seed(0)
    print(hardware())
    for section in (processes, small_fits):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
