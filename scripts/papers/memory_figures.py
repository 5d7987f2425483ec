"""Ballarin et al.'s comparison of methods, and figures 6 and 7 of de Coudenhove et al."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from diagres import DenseReservoir, DiagonalReservoir, Reservoir
from diagres.analysis import memory_curve, plot_memory

CONNECTIVITIES = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 1.0]
# With no penalty the readout works at the level of rounding, where a change of basis costs lags.
ALPHA = 1e-10


def panels() -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    figure.subplots(2, 2)
    return figure


def dense(units: int, seed: int, connectivity: float = 1.0) -> DenseReservoir:
    return DenseReservoir(
        1, units, connectivity=connectivity, spectral_radius=1.0, seed=seed, dtype=torch.float64
    )


def diagonal(units: int, seed: int, spectrum: str) -> DiagonalReservoir:
    return DiagonalReservoir(
        1, units, spectrum, spectral_radius=1.0, basis="random", seed=seed, dtype=torch.float64
    )


def measured(reservoirs: Sequence[Reservoir], lags: int) -> torch.Tensor:
    """At a spectral radius of 1 only the empirical method applies."""
    samples = max(2000, 4 * reservoirs[0].hidden_size)  # several for each weight of the readout
    curves = [
        memory_curve(reservoir, lags, "empirical", samples=samples, alpha=ALPHA)
        for reservoir in reservoirs
    ]
    return torch.stack(curves).mean(0)


def measured_at(reservoirs: Sequence[Reservoir], lag: int) -> float:
    return float(measured(reservoirs, lag + 1)[lag])


def compare_methods() -> Figure:
    figure = panels()
    topologies = ["gaussian", "uniform", "sparse", "orthogonal"]
    methods = ["naive", "empirical", "osm", "osm+", "exact"]
    for ax, topology in zip(figure.axes, tqdm(topologies), strict=True):
        reservoir = DenseReservoir(1, 100, topology, seed=0, dtype=torch.float64)
        curves = {method: memory_curve(reservoir, 150, method) for method in methods}
        plot_memory(curves, ax).set_title(f"{topology}, N = 100, radius 0.9")
        gaps = {
            method: round(float((curve - curves["exact"]).abs().max()), 3)
            for method, curve in curves.items()
        }
        tqdm.write(f"{topology}: largest gap to the exact curve {gaps}")
    return figure


def compare_spectra(sizes: list[int], seeds: range) -> tuple[Figure, dict[int, int]]:
    """Figure 6. Also return the lag at which each dense reservoir's memory falls to a half."""
    figure = panels()
    halfway = {}
    for ax, units in zip(figure.axes, tqdm(sizes), strict=False):
        lags = 4 * int(units**0.6) + 80  # the plot's range, which grows more slowly than N
        curves = {"normal": measured([dense(units, seed) for seed in seeds], lags)}
        for spectrum in ("uniform", "golden", "random_matrix"):
            curves[spectrum] = measured([diagonal(units, seed, spectrum) for seed in seeds], lags)
        plot_memory(curves, ax).set_title(f"N = {units}")
        halfway[units] = int((curves["normal"] - 0.5).abs().argmin())
        capacities = {name: round(float(curve.sum())) for name, curve in curves.items()}
        tqdm.write(f"N = {units}: {capacities}")
    return figure, halfway


def compare_connectivities(halfway: dict[int, int], seeds: range) -> Figure:
    """Figure 7. The check on the eigenvectors is off, to show what it protects against."""
    figure = panels()
    for ax, (units, lag) in zip(figure.axes, tqdm(halfway.items()), strict=False):
        memories = []
        refused = []
        for connectivity in CONNECTIVITIES:
            originals = [dense(units, seed, connectivity) for seed in seeds]
            memories.append([measured_at(originals, lag), forced_memory(originals, lag)])
            refused.append(sum(map(is_refused, originals)) / len(seeds))
        ax.semilogx(CONNECTIVITIES, memories, marker="o", label=["normal", "diagonalised by force"])
        ax.semilogx(CONNECTIVITIES, refused, ":", color="0.4", label="share refused")
        ax.set(title=f"N = {units}, lag {lag}", xlabel="connectivity", ylabel="memory")
        ax.legend()
    return figure


def forced_memory(originals: list[DenseReservoir], lag: int) -> float:
    total = 0.0
    for original in originals:
        try:
            forced = DiagonalReservoir.from_dense(original, max_condition=math.inf)
            total += measured_at([forced], lag)
        except (ValueError, torch.linalg.LinAlgError):  # a singular basis gives no model at all
            continue
    return total / len(originals)


def is_refused(reservoir: DenseReservoir) -> bool:
    try:
        DiagonalReservoir.from_dense(reservoir)
    except ValueError:
        return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 300, 600, 1000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    compare_methods().savefig(options.output / "memory_methods.png", dpi=90)
    seeds = range(options.seeds)
    figure, halfway = compare_spectra(options.sizes, seeds)
    figure.savefig(options.output / "memory_spectra.png", dpi=90)
    figure = compare_connectivities(halfway, seeds)
    figure.savefig(options.output / "memory_connectivity.png", dpi=90)


if __name__ == "__main__":
    main()
