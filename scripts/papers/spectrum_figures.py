"""Figures 3 to 5 of de Coudenhove et al.: the spectra, the MSO5 task, and the readout's weights."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import diagres
from diagres import analysis


def draw() -> Figure:
    figure = Figure((11, 9), layout="constrained")
    grid = figure.add_gridspec(3, height_ratios=[3, 2, 4])
    spectra, task, weights = (figure.add_subfigure(grid[row]) for row in range(3))
    spectra.suptitle("Figure 3: spectra of 300 units")
    names = ["random_matrix", "uniform", "golden", "noisy_golden"]
    for name, ax in zip(names, spectra.subplots(1, 4), strict=True):
        analysis.plot_spectrum(diagres.DiagonalReservoir(1, 300, name, 1.0, seed=0), ax).set_title(
            name
        )

    task.suptitle("Figure 4: MSO5 and its splits")
    series, ax = diagres.data.mso(1001, 5), task.subplots()
    parts = {
        "washout": (0, 100),
        "training": (100, 400),
        "validation": (400, 700),
        "test": (700, 1000),
    }
    for name, (start, stop) in parts.items():
        ax.plot(range(start, stop + 1), series[start : stop + 1], linewidth=1, label=name)
    ax.set(xlabel="step", ylim=(-5, 7))
    ax.legend(ncols=4, loc="upper center")

    weights.suptitle("Figure 5: the same eigenvalues, and sized by their readout weight on MSO5")
    reservoir = diagres.DiagonalReservoir(1, 300, seed=0, dtype=torch.float64)
    model = diagres.ESN(reservoir, 1, alpha=1e-6).fit(series[:400], series[1:401], 100)
    left, right = weights.subplots(1, 2)
    analysis.plot_spectrum(reservoir, left)
    analysis.plot_spectrum(model, right)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    directory = parser.parse_args().output
    directory.mkdir(parents=True, exist_ok=True)
    draw().savefig(directory / "spectra.png", dpi=80)
