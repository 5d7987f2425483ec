"""Do time-history terms lower the error and raise delay capacity? Lorenz and Rössler, x → z.

As in the time-history paper: 100 units, a readout of states and squares, 2000 steps of washout and
10,000 of training. Each model gets the same number of random settings, chosen on validation data.
"""

import argparse
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import diagres
from diagres import analysis, baselines

UNITS = 100
# The steps at which training, validation and test begin, and the end of the series.
WASHOUT = 2000
VALIDATION = 12_000
TEST = 14_000
END = 16_000
# The indices need less data than the fit, so they use only the start of the series.
INDEX_STEPS = 7000
CONSISTENCY_STEPS = 3000
LAGS = 100  # that the delay capacity sums over
FINALISTS = 3  # settings that are validated again for each seed, as not all suit every matrix

Draw = Callable[[float, float], float]  # a uniform number between two bounds


class Scores(NamedTuple):
    nrmse: float  # on the test data
    delay_capacity: float
    covariance_rank: float
    consistency: float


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
    model = diagres.ESN(reservoir, 1, features)
    return model.fit(x[:VALIDATION], z[:VALIDATION], WASHOUT, progress=False)


def error(model: diagres.ESN, x: Tensor, z: Tensor, start: int, stop: int) -> float:
    return analysis.nrmse(model.predict(x[start - WASHOUT : stop])[WASHOUT:], z[start:stop])


def score(model: diagres.ESN, x: Tensor, z: Tensor) -> Scores:
    return Scores(
        nrmse=error(model, x, z, TEST, END),
        delay_capacity=analysis.delay_capacity(model.reservoir, x[:INDEX_STEPS], LAGS, WASHOUT),
        covariance_rank=analysis.covariance_rank(model.reservoir, x[:INDEX_STEPS], WASHOUT),
        consistency=analysis.consistency(model, x[:CONSISTENCY_STEPS], WASHOUT),
    )


def measure(name: str, x: Tensor, z: Tensor, budget: int, seeds: int) -> Scores:
    """Search the settings with seed 0, and return the mean scores of the best over new seeds."""

    def validation_error(model: diagres.ESN) -> float:
        return error(model, x, z, VALIDATION, TEST)

    trials = tqdm(range(budget), name, leave=False)
    errors = [validation_error(fitted(name, trial, 0, x, z)) for trial in trials]
    finalists = np.argsort(errors)[:FINALISTS].tolist()
    scores = []
    for seed in range(1, seeds + 1):
        models = (fitted(name, trial, seed, x, z) for trial in finalists)
        scores.append(score(min(models, key=validation_error), x, z))
    return Scores(*np.mean(scores, 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    for task in (diagres.data.lorenz, diagres.data.rossler):
        series = task(END)
        series = (series - series[:VALIDATION].mean(0)) / series[:VALIDATION].std(0)
        x, _, z = series.T
        results = {name: measure(name, x, z, options.budget, options.seeds) for name in MODELS}
        for name, (nrmse, capacity, rank, consistency) in results.items():
            print(
                f"| {task.__name__} | {name} | {nrmse:.1e} "
                f"| {capacity:.1f} | {rank:.0f} | {consistency:.3f} |"
            )
        plain = results["fully leaky"]
        for name in ("leaky", "chaotic"):
            scores = results[name]
            print(
                f"{task.__name__}, {name}: lower error {scores.nrmse < plain.nrmse}, "
                f"higher delay capacity {scores.delay_capacity > plain.delay_capacity}"
            )


if __name__ == "__main__":
    main()
