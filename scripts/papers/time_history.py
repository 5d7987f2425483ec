"""Do time-history terms lower the error and raise delay capacity? Lorenz and Rössler, x → z.

As in the time-history paper: 100 units, a readout of states and squares, 2000 steps of washout and
10,000 of training. Each model gets the same number of random settings, chosen on validation data.
"""

import argparse
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import diagres
from diagres import analysis, baselines

UNITS, WASHOUT, VALIDATION, TEST, END = 100, 2000, 12_000, 14_000, 16_000
FINALISTS = 3  # settings that are validated again for each seed, as not all suit every matrix
Draw = Callable[[float, float], float]


def chaotic(draw: Draw, **shared: Any) -> diagres.Reservoir:
    return baselines.ChaoticReservoir(
        1, UNITS, feedback_decay=draw(0, 0.9), refractory_decay=draw(0, 0.95), **shared
    )


MODELS: dict[str, Callable[..., diagres.Reservoir]] = {
    "fully leaky": lambda draw, **shared: baselines.leaky_reservoir(1, UNITS, 1.0, **shared),
    "leaky": lambda draw, **shared: baselines.leaky_reservoir(1, UNITS, draw(0.1, 0.9), **shared),
    "chaotic": chaotic,
    "diagonal, mixed": lambda draw, **shared: diagres.DiagonalReservoir(
        1, UNITS, leak_rate=draw(0.1, 1), **shared
    ),
}


def fitted(name: str, trial: int, seed: int, x: Tensor, z: Tensor) -> diagres.ESN:
    draw = np.random.default_rng(trial).uniform
    shared = {"spectral_radius": draw(0.1, 1), "input_scaling": math.exp(draw(-3, 0.5))}
    reservoir = MODELS[name](draw, seed=seed, dtype=torch.float64, **shared)
    features: torch.nn.Module = diagres.features.Square(UNITS)
    if isinstance(reservoir, diagres.DiagonalReservoir):
        features = torch.nn.Sequential(diagres.features.Mixed(UNITS), features)
    return diagres.ESN(reservoir, 1, features).fit(
        x[:VALIDATION], z[:VALIDATION], WASHOUT, progress=False
    )


def error(model: diagres.ESN, x: Tensor, z: Tensor, start: int, stop: int) -> float:
    return analysis.nrmse(model.predict(x[start - WASHOUT : stop])[WASHOUT:], z[start:stop])


def measure(name: str, x: Tensor, z: Tensor, budget: int, seeds: int) -> np.ndarray:
    """Return the mean test NRMSE, delay capacity, covariance rank and consistency."""

    def validation_error(model: diagres.ESN) -> float:
        return error(model, x, z, VALIDATION, TEST)

    trials = tqdm(range(budget), name, leave=False)
    scores = [validation_error(fitted(name, trial, 0, x, z)) for trial in trials]
    rows, inputs = [], x[:7000]
    for seed in range(1, seeds + 1):
        finalists = (
            fitted(name, int(trial), seed, x, z) for trial in np.argsort(scores)[:FINALISTS]
        )
        model = min(finalists, key=validation_error)
        capacity = analysis.delay_capacity(model.reservoir, inputs, 100, WASHOUT)
        rank = analysis.covariance_rank(model.reservoir, inputs, WASHOUT)
        rows.append(
            [
                error(model, x, z, TEST, END),
                capacity,
                rank,
                analysis.consistency(model, x[:3000], WASHOUT),
            ]
        )
    return np.mean(rows, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    for task in (diagres.data.lorenz, diagres.data.rossler):
        series = task(END)
        x, _, z = ((series - series[:VALIDATION].mean(0)) / series[:VALIDATION].std(0)).T
        results = {name: measure(name, x, z, options.budget, options.seeds) for name in MODELS}
        for name, (nrmse, capacity, rank, consistency) in results.items():
            print(
                f"| {task.__name__} | {name} | {nrmse:.1e} "
                f"| {capacity:.1f} | {rank:.0f} | {consistency:.3f} |"
            )
        for name in ("leaky", "chaotic"):
            change = results[name] - results["fully leaky"]
            print(
                f"{task.__name__}, {name}: lower error {change[0] < 0}, "
                f"higher delay capacity {change[1] > 0}"
            )


if __name__ == "__main__":
    main()
