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


def features(structure: str, states: Tensor) -> Tensor:
    tanh, index = diagres.features.Tanh(UNITS, 1.0, dtype=states.dtype), torch.arange(UNITS)
    if structure == "none":
        return tanh(states)
    if structure == "products":
        return tanh(states) * tanh(states.flip(-1))[:, torch.randperm(UNITS)]
    if structure == "circulant":
        return diagres.features.Mixed(UNITS, 1.0, dtype=states.dtype)(states)
    keep = {
        "sparse": torch.rand(UNITS, UNITS).argsort(0) < 4,
        "blocks": index[:, None] % 20 == index % 20,  # 25 modes each, of all moduli
        "dense": torch.ones(UNITS, UNITS),
    }[structure]
    return tanh(states @ (torch.randn(UNITS, UNITS) * keep / keep.sum(0).sqrt()).double())


def error(structure: str, x: Tensor, y: Tensor, radius: float, gain: float, seed: int) -> float:
    torch.manual_seed(seed)
    reservoir = diagres.DiagonalReservoir(1, UNITS, spectral_radius=radius, dtype=torch.float64)
    values = features(structure, gain * reservoir(x[:TEST])[0])
    held_out = (values[VALIDATION:], y[VALIDATION:TEST])
    readout = diagres.Ridge(UNITS, 1).fit(values[TRAIN:VALIDATION], y[TRAIN:VALIDATION], held_out)
    return diagres.analysis.nrmse(readout(held_out[0]), held_out[1])


if __name__ == "__main__":
    tasks, grid = load_tasks(), list(itertools.product([0.7, 0.9], [0.15, 0.5]))
    for name, structure in itertools.product(["laser", "lorenz"], STRUCTURES):
        best = [
            min(error(structure, *tasks[name], *point, seed) for point in grid) for seed in range(3)
        ]
        print(f"{name:8}{structure:10}{statistics.mean(best):.2g}", flush=True)
