"""Ways to mix modes before the tanh, by validation error. `features.Mixed` is the circulant.

python -m benchmarks.cpu.mixing
"""

import itertools
import statistics

import torch
from torch import Tensor

import diagres
from benchmarks.accuracy.tasks import TEST, TRAIN, UNITS, VALIDATION, load_tasks

STRUCTURES = ["none", "products", "sparse", "blocks", "circulant", "dense"]
MODES_PER_SPARSE_FEATURE = 4
BLOCKS = 20  # of 25 units each
# Each structure is scored at the best of these settings.
RADII = (0.7, 0.9)
GAINS = (0.15, 0.5)


def features(structure: str, states: Tensor) -> Tensor:
    tanh = diagres.features.Tanh(UNITS, 1.0, dtype=states.dtype)
    if structure == "none":
        return tanh(states)
    if structure == "products":
        return tanh(states) * tanh(states.flip(-1))[:, torch.randperm(UNITS)]
    if structure == "circulant":
        return diagres.features.Mixed(UNITS, 1.0, dtype=states.dtype)(states)
    block = torch.arange(UNITS) % BLOCKS  # interleaved, so that each has modes of all moduli
    connected = {
        "sparse": torch.rand(UNITS, UNITS).argsort(0) < MODES_PER_SPARSE_FEATURE,
        "blocks": block[:, None] == block,
        "dense": torch.ones(UNITS, UNITS),
    }[structure]
    weights = torch.randn(UNITS, UNITS) * connected / connected.sum(0).sqrt()
    return tanh(states @ weights.double())


def error(structure: str, x: Tensor, y: Tensor, radius: float, gain: float, seed: int) -> float:
    torch.manual_seed(seed)
    reservoir = diagres.DiagonalReservoir(1, UNITS, spectral_radius=radius, dtype=torch.float64)
    values = features(structure, gain * reservoir(x[:TEST])[0])
    held_out_values = values[VALIDATION:]
    held_out_targets = y[VALIDATION:TEST]
    readout = diagres.Ridge(UNITS, 1).fit(
        values[TRAIN:VALIDATION], y[TRAIN:VALIDATION], (held_out_values, held_out_targets)
    )
    return diagres.analysis.nrmse(readout(held_out_values), held_out_targets)


def best_error(structure: str, x: Tensor, y: Tensor, seed: int) -> float:
    grid = itertools.product(RADII, GAINS)
    return min(error(structure, x, y, radius, gain, seed) for radius, gain in grid)


if __name__ == "__main__":
    tasks = load_tasks()
    for name, structure in itertools.product(["laser", "lorenz"], STRUCTURES):
        errors = [best_error(structure, *tasks[name], seed) for seed in range(3)]
        print(f"{name:8}{structure:10}{statistics.mean(errors):.2g}", flush=True)
