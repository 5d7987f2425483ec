"""Rössler x → z as in the time-history paper: raw inputs, a fixed alpha, and the lowest error wins.

The paper's alpha and grid are not in the available text, so three alphas are tried on a
random sample of settings. Its second selection, among reservoirs of full rank, is shown too.
"""

import argparse
import math
from typing import NamedTuple

import numpy as np
import torch

import diagres
from diagres import analysis, baselines

UNITS = 100
# The steps at which training, validation and test begin, and the end of the series.
WASHOUT = 2000
VALIDATION = 12_000
TEST = 14_000
END = 16_000
# The indices need less data than the fit, so they use only the start of the series.
RANK_STEPS = 5000
CAPACITY_STEPS = 7000
FULL_RANK = 2 * UNITS + 1  # the states, their squares and a constant
ALPHAS = (1e-8, 1e-4, 1.0)
FULL_RANK_ALPHA = 1e-4  # the middle one


class Trial(NamedTuple):
    reservoir: diagres.Reservoir
    rank: int
    validation_errors: dict[float, float]  # by alpha
    test_errors: dict[float, float]


def draw(name: str, seed: int) -> diagres.Reservoir:
    rng = np.random.default_rng(seed)
    radius = rng.uniform(0.1, 1.2)
    scaling = math.exp(rng.uniform(math.log(0.01), math.log(2)))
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
    states, _ = reservoir(x)
    features = diagres.features.Square(UNITS)(states)
    readout = diagres.Ridge(2 * UNITS, 1, solver="qr")
    readout.partial_fit(features[WASHOUT:VALIDATION], z[WASHOUT:VALIDATION], solve=False)
    validation_errors = {}
    test_errors = {}
    for alpha in ALPHAS:
        readout.alpha = alpha
        predictions = readout.solve()(features)
        validation_errors[alpha] = analysis.nrmse(predictions[VALIDATION:TEST], z[VALIDATION:TEST])
        test_errors[alpha] = analysis.nrmse(predictions[TEST:END], z[TEST:END])
    rank = analysis.covariance_rank(reservoir, x[:RANK_STEPS], WASHOUT)
    return Trial(reservoir, rank, validation_errors, test_errors)


def describe_best(trials: list[Trial], alpha: float, x: torch.Tensor) -> str:
    """The table's figures for the trial with the lowest validation error at this alpha."""
    if not trials:
        return "none in the sample | | |"
    best = min(trials, key=lambda trial: trial.validation_errors[alpha])
    long = analysis.delay_capacity(best.reservoir, x[:CAPACITY_STEPS], 100, WASHOUT)
    short = analysis.delay_capacity(best.reservoir, x[:CAPACITY_STEPS], 10, WASHOUT)
    return f"{best.test_errors[alpha]:.1e} | {long:.1f} | {short:.1f} | {best.rank}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=20)
    budget = parser.parse_args().budget
    x, _, z = diagres.data.rossler(END).split(1, 1)
    print("| Selection | Model | Test NRMSE | Delay capacity, 100 lags | 10 lags | Rank |")
    print("|---|---|--:|--:|--:|--:|")
    for name in ("fully leaky", "leaky", "chaotic"):
        trials = [run(draw(name, seed), x, z) for seed in range(budget)]
        for alpha in ALPHAS:
            print(f"| Alpha {alpha:g} | {name} | {describe_best(trials, alpha, x)} |", flush=True)
        full = [trial for trial in trials if trial.rank == FULL_RANK]
        print(f"| Full rank | {name} | {describe_best(full, FULL_RANK_ALPHA, x)} |", flush=True)


if __name__ == "__main__":
    main()
