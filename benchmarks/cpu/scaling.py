"""Cost against N and T: figure 2 of de Coudenhove et al., and the time of a fit.

python -m benchmarks.cpu.scaling [--output DIRECTORY]
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import diagres
from benchmarks.timing import compare, hardware

SIZES = [32, 64, 128, 256, 512, 1024, 2048]
LENGTHS = [10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000]


def paper_costs(size: int) -> dict[str, float]:
    dense = diagres.DenseReservoir(1, size)
    diagonal = diagres.DiagonalReservoir(1, size)
    input_t = torch.randn(1)
    state = torch.randn(size)
    readout = diagres.Ridge(size, 1).fit(torch.randn(9, size), torch.randn(9))
    works = {
        "generation: dense": lambda: diagres.DenseReservoir(1, size),
        "generation: diagonalised": lambda: diagres.DiagonalReservoir.from_dense(
            diagres.DenseReservoir(1, size, dtype=torch.float64)
        ),
        "generation: direct": lambda: diagres.DiagonalReservoir(1, size),
        "step: dense": lambda: dense.step(input_t, state),
        "step: diagonal": lambda: diagonal.step(input_t, state),
        "readout: both": lambda: readout(state),
    }
    return compare(works, rounds=3 if size < 1000 else 1)


def model_costs(size: int, steps: int) -> dict[str, float]:
    series = torch.randn(steps + 1, 1)
    model = diagres.ESN(diagres.DiagonalReservoir(1, size, seed=0), 1, alpha=1e-2)
    fit = functools.partial(model.fit, series[:-1], series[1:], 100, progress=False)
    return compare({"fit": fit, "predict": lambda: model.predict(series)}, rounds=3)


def draw(
    ax: Any,
    values: list[int],
    rows: list[dict[str, float]],
    axis: str,
    title: str,
    prefix: str = "",
) -> None:
    """Plot and print each cost whose name starts with ``prefix``. There is a row for each value."""
    for name in rows[0]:
        if name.startswith(prefix):
            times = [row[name] for row in rows]
            ax.loglog(values, times, marker="o", label=name.rpartition(": ")[2])
            printed = {value: f"{time:.2g}" for value, time in zip(values, times, strict=True)}
            print(title, name, printed)
    ax.set(xlabel=axis, ylabel="seconds", title=title)
    ax.legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    directory = parser.parse_args().output
    directory.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(2)
    print(hardware())

    rows = [paper_costs(size) for size in tqdm(SIZES)]
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    for ax, part in zip(figure.subplots(1, 3), ["generation", "step", "readout"], strict=True):
        draw(ax, SIZES, rows, "N", part, part)
    figure.axes[2].sharey(figure.axes[1])
    figure.savefig(directory / "paper_costs.png", dpi=90)

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    by_size = [model_costs(size, 100_000) for size in tqdm(SIZES)]
    draw(left, SIZES, by_size, "N", "linear ESN, T = 100,000")
    by_length = [model_costs(1024, steps) for steps in tqdm(LENGTHS)]
    draw(right, LENGTHS, by_length, "T", "linear ESN, N = 1024")
    figure.savefig(directory / "scaling.png", dpi=90)


if __name__ == "__main__":
    main()
