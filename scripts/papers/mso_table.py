"""Table 2 of de Coudenhove et al.: test RMSE on multiple superimposed oscillators.

python scripts/papers/mso_table.py                  # the paper's grid
python scripts/papers/mso_table.py --protocol wide  # alpha down to 1e-26
python scripts/papers/mso_table.py --methods noisy_golden exactly_printed --first-task 10
"""

import argparse
import functools
import itertools
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from tqdm import tqdm

import diagres

METHODS = ["normal", "diagonalized", "uniform", "golden", "noisy_golden", "random_matrix"]
PRINTED = ["noise_after_scaling", "exactly_printed"]
PAPER = [
    [1.65e-14, 1.58e-14, 5.85e-14, 2.49e-14, 4.77e-14, 3.56e-14],
    [2.55e-13, 2.78e-13, 2.28e-13, 1.45e-13, 2.39e-13, 2.44e-13],
    [5.42e-12, 9.14e-12, 4.49e-12, 9.07e-12, 6.14e-12, 8.37e-12],
    [1.39e-10, 5.77e-10, 3.64e-10, 7.22e-11, 6.93e-11, 2.28e-10],
    [2.75e-09, 4.03e-08, 2.95e-08, 5.24e-10, 1.63e-09, 1.87e-08],
    [7.38e-09, 2.54e-08, 2.07e-08, 1.07e-08, 1.18e-08, 6.16e-08],
    [2.96e-08, 9.48e-08, 7.16e-08, 5.98e-08, 5.36e-08, 8.55e-08],
    [2.75e-08, 9.68e-08, 3.57e-07, 1.15e-07, 6.44e-08, 1.41e-07],
    [4.98e-08, 2.69e-07, 4.33e-07, 1.69e-07, 1.03e-07, 1.63e-07],
    [4.65e-07, 3.32e-07, 4.15e-07, 2.31e-07, 1.61e-07, 2.73e-07],
    [5.62e-07, 7.38e-07, 1.85e-06, 7.49e-07, 3.16e-07, 3.71e-07],
    [9.71e-07, 2.98e-06, 1.34e-06, 1.01e-06, 8.44e-07, 2.63e-06],
]
GRID = (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)  # of leak rates, and of spectral radii
SMALLEST_ALPHA_EXPONENT = {"paper": -11, "wide": -26}


def as_printed(radius: float, seed: int, exactly: bool) -> np.ndarray:
    """Algorithm 3 with its noise after the scaling. ``exactly`` keeps its line 3 too.

    That line leaves one real mode and 49.5 pairs, which are rounded down to 99 units.
    """
    rng, (pairs, real) = np.random.default_rng(seed), (49, 1) if exactly else (46, 8)
    k = np.arange(1, 4 * pairs)
    turns = (rng.uniform(0, 2) + k * (3 - 5**0.5)) % 2
    paired = (np.sqrt(k / (2 * pairs)) * np.exp(1j * np.pi * turns))[turns < 1][:pairs]
    modes = np.concatenate([paired, rng.uniform(-1, 1, real)])
    modes *= radius / np.abs(modes).max()
    modes[:pairs] += rng.normal(0, 0.2, (pairs, 2)) @ np.array([1, 1j])
    return modes


def build(method: str, leak: float, radius: float, seed: int) -> diagres.Reservoir:
    if method in PRINTED:
        modes = as_printed(radius, seed, method == "exactly_printed")
        with warnings.catch_warnings(action="ignore"):  # of modes outside the disc
            return diagres.DiagonalReservoir.from_eigenvalues(
                modes, leak_rate=leak, basis="random", seed=seed, dtype=torch.float64
            )
    if method not in ("normal", "diagonalized"):
        return diagres.DiagonalReservoir(
            1, 100, method, radius, leak, basis="random", seed=seed, dtype=torch.float64
        )
    dense = diagres.DenseReservoir(
        1, 100, spectral_radius=radius, leak_rate=leak, seed=seed, dtype=torch.float64
    )
    return dense if method == "normal" else diagres.DiagonalReservoir.from_dense(dense)


def search_errors(
    job: tuple[str, int], protocol: str, tasks: range = range(1, 13), solver: str = "qr"
) -> list[float]:
    """Search the grid for one method and seed; return the test RMSE of each task."""
    method, seed = job
    reservoirs = {pair: build(method, *pair, seed) for pair in itertools.product(GRID, GRID)}
    if method in PRINTED:  # leave out those that would overflow, which could not win
        reservoirs = {
            k: r for k, r in reservoirs.items() if r.get_parameter("eigenvalues").abs().max() < 1.2
        }
    search = functools.partial(
        diagres.analysis.grid_search,
        reservoirs,
        splits=(100, 400, 700),
        alphas=[10.0**exponent for exponent in range(SMALLEST_ALPHA_EXPONENT[protocol], 1)],
        input_scalings=(0.01, 0.1, 1.0),
        solver=solver,
    )
    series = (diagres.data.mso(1001, oscillators) for oscillators in tasks)
    return [search(values[:-1], values[1:]).test_rmse for values in series]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--protocol", choices=SMALLEST_ALPHA_EXPONENT, default="paper")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--methods", nargs="+", choices=METHODS + PRINTED, default=METHODS)
    parser.add_argument("--solver", choices=["qr", "cholesky"], default="qr")
    parser.add_argument("--first-task", type=int, default=1)
    options, start = parser.parse_args(), time.perf_counter()
    methods, tasks = options.methods, range(options.first_task, 13)
    jobs = list(itertools.product(methods, range(options.seeds)))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(torch.get_num_threads(), context, torch.set_num_threads, (1,)) as pool:
        results = pool.map(
            functools.partial(
                search_errors, protocol=options.protocol, tasks=tasks, solver=options.solver
            ),
            jobs,
        )
        errors = np.reshape(list(tqdm(results, total=len(jobs))), (len(methods), options.seeds, -1))

    table = errors.mean(1).T
    if methods != METHODS or options.first_task > 1:  # with the standard error over the seeds
        print("| Task | " + " | ".join(methods) + " |\n" + "|---" * (len(methods) + 1) + "|")
        spread = errors.std(1, ddof=1).T / options.seeds**0.5
        for task, *pairs in zip(tasks, table, spread, strict=True):
            print(f"| MSO{task} |", *(f"{a:.1e} ± {b:.0e} |" for a, b in zip(*pairs, strict=True)))
        return
    print("| Task | " + " | ".join(METHODS) + " |\n" + "|---" * 7 + "|")
    for task, row in enumerate(zip(table, PAPER, strict=True), 1):
        cells = [
            f"{ours:.1e}" + f" ({paper:.1e})" * (options.protocol == "paper")
            for ours, paper in zip(*row, strict=True)
        ]
        print(f"| MSO{task} | {' | '.join(cells)} |")
    ratios = table / PAPER
    print(
        f"\nours / paper: {ratios.min():.2g} to {ratios.max():.2g}, median {np.median(ratios):.2g}"
    )
    print(f"cells over 10× worse: {(ratios > 10).sum()}; over 10× better: {(ratios < 0.1).sum()}")
    print(f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
