"""Rössler x → z as in the time-history paper: raw inputs, a fixed alpha, and the lowest error wins.

The paper's alpha and grid are not in the text that was available, so three alphas are tried on a
random sample of settings. Its second selection, among reservoirs of full rank, is shown too.
"""

import argparse
import math
from typing import NamedTuple

import numpy as np
import torch

import diagres
from diagres import analysis, baselines

UNITS, WASHOUT, VALIDATION, TEST, END = 100, 2000, 12_000, 14_000, 16_000
ALPHAS = (1e-8, 1e-4, 1.0)


class Trial(NamedTuple):
    reservoir: diagres.Reservoir
    rank: int
    errors: dict[float, tuple[float, float]]  # of validation and test, by alpha


def draw(name: str, seed: int) -> diagres.Reservoir:
    rng = np.random.default_rng(seed)
    radius, scaling = rng.uniform(0.1, 1.2), math.exp(rng.uniform(math.log(0.01), math.log(2)))
    if name == "chaotic":
        return baselines.ChaoticReservoir(
            1,
            UNITS,
            input_decay=0,
            feedback_decay=rng.uniform(0, 0.9),
            refractory_decay=rng.uniform(0, 0.9),
            spectral_radius=radius,
            input_scaling=scaling,
            seed=seed,
            dtype=torch.float64,
        )
    leak = rng.uniform(0.1, 0.9) if name == "leaky" else 1.0
    return baselines.leaky_reservoir(
        1,
        UNITS,
        leak,
        spectral_radius=radius,
        input_scaling=scaling,
        seed=seed,
        dtype=torch.float64,
    )


def run(reservoir: diagres.Reservoir, x: torch.Tensor, z: torch.Tensor) -> Trial:
    omega = diagres.features.Square(UNITS)(reservoir(x)[0])
    readout, errors = diagres.Ridge(2 * UNITS, 1, solver="qr"), {}
    readout.partial_fit(omega[WASHOUT:VALIDATION], z[WASHOUT:VALIDATION], solve=False)
    for readout.alpha in ALPHAS:
        found = readout.solve()(omega)
        parts = slice(VALIDATION, TEST), slice(TEST, END)
        validation, test = (analysis.nrmse(found[part], z[part]) for part in parts)
        errors[float(readout.selected_alpha or 0)] = validation, test
    return Trial(reservoir, analysis.covariance_rank(reservoir, x[:5000], WASHOUT), errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=20)
    budget = parser.parse_args().budget
    x, _, z = diagres.data.rossler(END).split(1, 1)
    print("| Selection | Model | Test NRMSE | Delay capacity, 100 lags | 10 lags | Rank |")
    print("|---|---|--:|--:|--:|--:|")
    for name in ("fully leaky", "leaky", "chaotic"):
        trials = [run(draw(name, seed), x, z) for seed in range(budget)]
        full = [trial for trial in trials if trial.rank == 2 * UNITS + 1]
        selections = [(f"Alpha {alpha:g}", trials, alpha) for alpha in ALPHAS]
        for label, among, alpha in [*selections, ("Full rank", full, ALPHAS[1])]:
            if not among:
                print(f"| {label} | {name} | none in the sample | | | |")
                continue
            best = min(among, key=lambda trial: trial.errors[alpha][0])
            long, short = (
                analysis.delay_capacity(best.reservoir, x[:7000], n, WASHOUT) for n in (100, 10)
            )
            figures = f"{best.errors[alpha][1]:.1e} | {long:.1f} | {short:.1f} | {best.rank}"
            print(f"| {label} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
