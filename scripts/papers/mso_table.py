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
UNITS = 100
LAST_TASK = 12
# The paper's search, and its steps at which training, validation and test begin.
GRID = (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)  # of leak rates, and of spectral radii
INPUT_SCALINGS = (0.01, 0.1, 1.0)
SPLITS = (100, 400, 700)
STEPS = 1000
SMALLEST_ALPHA_EXPONENT = {"paper": -11, "wide": -26}
NOISE = 0.2  # the deviation of what Algorithm 3 adds to each complex eigenvalue
LARGEST_MODULUS = 1.2  # beyond it the states would overflow, so the setting could not win


def as_printed(radius: float, seed: int, exactly: bool) -> np.ndarray:
    """Algorithm 3 with its noise after the scaling. ``exactly`` keeps its line 3 too.

    That line leaves one real mode and 49.5 pairs, which are rounded down to 99 units.
    """
    rng = np.random.default_rng(seed)
    pairs = 49 if exactly else 46
    real_modes = 1 if exactly else 8

    # Walk out along the golden spiral, and keep the points in the upper half of the disc.
    index = np.arange(1, 4 * pairs)
    half_turns = (rng.uniform(0, 2) + index * (3 - 5**0.5)) % 2
    spiral = np.sqrt(index / (2 * pairs)) * np.exp(1j * np.pi * half_turns)
    paired = spiral[half_turns < 1][:pairs]

    modes = np.concatenate([paired, rng.uniform(-1, 1, real_modes)])
    modes *= radius / np.abs(modes).max()
    modes[:pairs] += rng.normal(0, NOISE, (pairs, 2)) @ np.array([1, 1j])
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
            1, UNITS, method, radius, leak, basis="random", seed=seed, dtype=torch.float64
        )
    dense = diagres.DenseReservoir(
        1, UNITS, spectral_radius=radius, leak_rate=leak, seed=seed, dtype=torch.float64
    )
    return dense if method == "normal" else diagres.DiagonalReservoir.from_dense(dense)


def search_errors(
    job: tuple[str, int], protocol: str, tasks: range = range(1, LAST_TASK + 1), solver: str = "qr"
) -> list[float]:
    """Search the grid for one method and seed; return the test RMSE of each task."""
    method, seed = job
    reservoirs = {}
    for leak, radius in itertools.product(GRID, GRID):
        reservoir = build(method, leak, radius, seed)
        if method not in PRINTED or largest_modulus(reservoir) < LARGEST_MODULUS:
            reservoirs[leak, radius] = reservoir
    search = functools.partial(
        diagres.analysis.grid_search,
        reservoirs,
        splits=SPLITS,
        alphas=[10.0**exponent for exponent in range(SMALLEST_ALPHA_EXPONENT[protocol], 1)],
        input_scalings=INPUT_SCALINGS,
        solver=solver,
    )
    series = (diagres.data.mso(STEPS + 1, oscillators) for oscillators in tasks)
    return [search(values[:-1], values[1:]).test_rmse for values in series]


def largest_modulus(reservoir: diagres.Reservoir) -> float:
    return reservoir.get_parameter("eigenvalues").abs().max().item()


def search_in_parallel(options: argparse.Namespace, tasks: range) -> np.ndarray:
    """Return the test RMSEs as (seeds, tasks, methods), from one process for each thread."""
    jobs = list(itertools.product(options.methods, range(options.seeds)))
    search = functools.partial(
        search_errors, protocol=options.protocol, tasks=tasks, solver=options.solver
    )
    with ProcessPoolExecutor(
        max_workers=torch.get_num_threads(),
        mp_context=multiprocessing.get_context("spawn"),
        initializer=torch.set_num_threads,
        initargs=(1,),
    ) as pool:
        errors = list(tqdm(pool.map(search, jobs), total=len(jobs)))
    return np.reshape(errors, (len(options.methods), options.seeds, -1)).transpose(1, 2, 0)


def print_header(methods: list[str]) -> None:
    print(f"| Task | {' | '.join(methods)} |")
    print("|---" * (len(methods) + 1) + "|")


def print_with_standard_errors(errors: np.ndarray, methods: list[str], tasks: range) -> None:
    means = errors.mean(0)
    standard_errors = errors.std(0, ddof=1) / len(errors) ** 0.5
    print_header(methods)
    for row, task in enumerate(tasks):
        pairs = zip(means[row], standard_errors[row], strict=True)
        cells = [f"{mean:.1e} ± {spread:.0e}" for mean, spread in pairs]
        print(f"| MSO{task} | {' | '.join(cells)} |")


def print_beside_paper(errors: np.ndarray, protocol: str) -> None:
    means = errors.mean(0)
    print_header(METHODS)
    for row, published in enumerate(PAPER):
        cells = [
            f"{ours:.1e} ({theirs:.1e})" if protocol == "paper" else f"{ours:.1e}"
            for ours, theirs in zip(means[row], published, strict=True)
        ]
        print(f"| MSO{row + 1} | {' | '.join(cells)} |")
    ratios = means / PAPER
    print(
        f"\nours / paper: {ratios.min():.2g} to {ratios.max():.2g}, median {np.median(ratios):.2g}"
    )
    print(f"cells over 10× worse: {(ratios > 10).sum()}; over 10× better: {(ratios < 0.1).sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--protocol", choices=SMALLEST_ALPHA_EXPONENT, default="paper")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--methods", nargs="+", choices=METHODS + PRINTED, default=METHODS)
    parser.add_argument("--solver", choices=["qr", "cholesky"], default="qr")
    parser.add_argument("--first-task", type=int, default=1)
    options = parser.parse_args()

    start = time.perf_counter()
    tasks = range(options.first_task, LAST_TASK + 1)
    errors = search_in_parallel(options, tasks)
    is_whole_table = options.methods == METHODS and options.first_task == 1
    if is_whole_table:
        print_beside_paper(errors, options.protocol)
        print(f"{time.perf_counter() - start:.0f} s")
    else:
        print_with_standard_errors(errors, options.methods, tasks)


if __name__ == "__main__":
    main()
