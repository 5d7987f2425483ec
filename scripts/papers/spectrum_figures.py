"""Figures 3 to 5 of de Coudenhove et al.: the spectra, the MSO5 task, and the readout's weights."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure, SubFigure

import diagres
from diagres import analysis

UNITS = 300
PARTS = {"washout": (0, 100), "training": (100, 400), "validation": (400, 700), "test": (700, 1000)}


def draw_spectra(panel: SubFigure) -> None:
    panel.suptitle(f"Figure 3: spectra of {UNITS} units")
    names = ["random_matrix", "uniform", "golden", "noisy_golden"]
    for name, ax in zip(names, panel.subplots(1, 4), strict=True):
        reservoir = diagres.DiagonalReservoir(1, UNITS, name, spectral_radius=1.0, seed=0)
        analysis.plot_spectrum(reservoir, ax).set_title(name)


def draw_task(panel: SubFigure, series: torch.Tensor) -> None:
    panel.suptitle("Figure 4: MSO5 and its splits")
    ax = panel.subplots()
    for name, (start, stop) in PARTS.items():
        ax.plot(range(start, stop + 1), series[start : stop + 1], linewidth=1, label=name)
    ax.set(xlabel="step", ylim=(-5, 7))
    ax.legend(ncols=4, loc="upper center")


def draw_weights(panel: SubFigure, series: torch.Tensor) -> None:
    panel.suptitle("Figure 5: the same eigenvalues, and sized by their readout weight on MSO5")
    washout, stop = PARTS["training"]
    reservoir = diagres.DiagonalReservoir(1, UNITS, seed=0, dtype=torch.float64)
    model = diagres.ESN(reservoir, 1, alpha=1e-6)
    model.fit(series[:stop], series[1 : stop + 1], washout)
    left, right = panel.subplots(1, 2)
    analysis.plot_spectrum(reservoir, left)
    analysis.plot_spectrum(model, right)


def draw() -> Figure:
    figure = Figure((11, 9), layout="constrained")
    grid = figure.add_gridspec(3, height_ratios=[3, 2, 4])
    series = diagres.data.mso(1001, oscillators=5)
    draw_spectra(figure.add_subfigure(grid[0]))
    draw_task(figure.add_subfigure(grid[1]), series)
    draw_weights(figure.add_subfigure(grid[2]), series)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    directory = parser.parse_args().output
    directory.mkdir(parents=True, exist_ok=True)
    draw().savefig(directory / "spectra.png", dpi=80)
