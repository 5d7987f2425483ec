"""Accuracy beside ReservoirPy's tanh ESN: 500 readout features each, in float64.

Both sides try the same number of random settings, scored on validation data with the same search
over alpha. The best is then built with five new seeds and scored on the test data.

    python benchmarks/accuracy.py [--budget 60] [task ...]
"""

import argparse
import math
import statistics
from typing import Any

import numpy as np
import reservoirpy.nodes
import torch
from reservoirpy.datasets import santafe_laser
from torch import Tensor
from tqdm import tqdm

import diagres
import vowels
from diagres import data
from diagres.analysis import nrmse
from timing import compare, hardware

UNITS, SEEDS = 500, range(1, 6)
TRAIN, VALIDATION, TEST, END = 200, 6000, 8000, 10_000
Settings = dict[str, Any]


def load_tasks() -> dict[str, tuple[Tensor, Tensor]]:
    laser, glass = torch.from_numpy(santafe_laser()).double(), data.mackey_glass(END + 84)
    lorenz, rossler = data.lorenz(END), data.rossler(END)
    tasks = {
        "laser": (laser, laser[1:]),
        "lorenz": (lorenz[:, :1], lorenz[:, 2:]),
        "rossler": (rossler[:, :1], rossler[:, 2:]),
        "narma": data.narma(END),
        "mackey_glass": (glass, glass[84:]),
    }

    def standardised(series: Tensor) -> Tensor:
        return (series[:END] - series[:VALIDATION].mean()) / series[:VALIDATION].std()

    return {name: (standardised(x), standardised(y)) for name, (x, y) in tasks.items()}


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return round(math.exp(rng.uniform(math.log(low), math.log(high))), 3)


class Ours:
    name = "diagres"

    @staticmethod
    def draw(rng: np.random.Generator) -> Settings:
        return {
            "depth": int(rng.choice([2, 4, 10])),
            "spectral_radius": round(rng.uniform(0.1, 1.0), 2),
            "leak_rate": min(1.0, log_uniform(rng, 0.1, 2.0)),
            "input_scaling": log_uniform(rng, 0.1, 2.0),
            "gain": log_uniform(rng, 0.2, 1.5),
        }

    def __init__(self, settings: Settings, seed: int) -> None:
        settings = dict(settings)
        self.gain = settings.pop("gain")
        self.reservoir = diagres.DeepReservoir(1, UNITS, seed=seed, dtype=torch.float64, **settings)

    def model(self, alpha: float) -> diagres.ESN:
        return diagres.ESN(self.reservoir, 1, "mixed", alpha, gain=self.gain)

    def features(self, inputs: Tensor) -> Tensor:
        return diagres.features.apply(
            self.model(0).features, self.reservoir, self.reservoir(inputs)[0]
        )

    def fit_and_predict(self, inputs: Tensor, targets: Tensor, alpha: float) -> Any:
        return (
            self.model(alpha).fit(inputs[:VALIDATION], targets[:VALIDATION], TRAIN).predict(inputs)
        )


class Theirs:
    name = "ReservoirPy"

    @staticmethod
    def draw(rng: np.random.Generator) -> Settings:
        return {
            "sr": round(rng.uniform(0.1, 1.2), 2),
            "lr": min(1.0, log_uniform(rng, 0.1, 2.0)),
            "input_scaling": log_uniform(rng, 0.03, 2.0),
            "bias": log_uniform(rng, 0.1, 2.0),
        }

    def __init__(self, settings: Settings, seed: int, inputs: int = 1, units: int = UNITS) -> None:
        bias = settings["bias"] * np.random.default_rng(seed).uniform(-1, 1, units)
        weights = {"Win": reservoirpy.mat_gen.uniform, "input_connectivity": 1.0, "bias": bias}
        self.node = reservoirpy.nodes.Reservoir(units, seed=seed, **settings | weights)
        self.node.initialize(np.zeros((1, inputs)))

    def features(self, inputs: Any) -> Tensor:
        self.node.reset()
        return torch.from_numpy(self.node.run(np.asarray(inputs)))

    def fit_and_predict(self, inputs: Tensor, targets: Tensor, alpha: float) -> Any:
        # Its fastest solver where that is safe, and its accurate one otherwise.
        model = self.node >> reservoirpy.nodes.Ridge(
            alpha, solver="normal" if alpha > 1e-7 else "qr"
        )
        self.node.reset()
        model.fit(inputs[:VALIDATION].numpy(), targets[:VALIDATION].numpy(), warmup=TRAIN)
        self.node.reset()
        return model.run(inputs.numpy())


def validate(candidate: Ours | Theirs, inputs: Tensor, targets: Tensor) -> tuple[float, float]:
    """Return the validation NRMSE at the best alpha, and that alpha."""
    x, y = candidate.features(inputs[:TEST]), targets[:TEST]
    held_out = (x[VALIDATION:], y[VALIDATION:])
    readout = diagres.Ridge(UNITS, 1).fit(x[TRAIN:VALIDATION], y[TRAIN:VALIDATION], held_out)
    return nrmse(readout(held_out[0]), held_out[1]), readout.selected_alpha or 0.0


def evaluate(side: Any, name: str, inputs: Tensor, targets: Tensor, budget: int) -> None:
    rng = np.random.default_rng(0)
    tried = tqdm([side.draw(rng) for _ in range(budget)], f"{name}, {side.name}", leave=False)
    best = min(tried, key=lambda settings: validate(side(settings, 0), inputs, targets)[0])
    errors = []
    for seed in SEEDS:
        candidate = side(best, seed)
        alpha = validate(candidate, inputs, targets)[1]
        errors.append(
            nrmse(candidate.fit_and_predict(inputs, targets, alpha)[TEST:], targets[TEST:])
        )
    time = compare({"": lambda: candidate.fit_and_predict(inputs, targets, alpha)}, rounds=3)[""]
    error = f"{statistics.mean(errors):.3g} ± {statistics.stdev(errors):.1g}"
    print(f"| {name} | {side.name} | {error} | {time:.2f} | {best} |", flush=True)


def evaluate_vowels(side: Any, budget: int) -> None:
    """250 units, pooled by mean and last step. Generalised cross-validation scores the settings."""
    (train, labels), (test, test_labels) = vowels.load()

    def run(settings: Settings, seed: int) -> tuple[float, float]:
        if side is Ours:
            options = settings | {"seed": seed}
            gain = options.pop("gain")
            reservoir = diagres.DeepReservoir(12, UNITS // 2, dtype=torch.float64, **options)
            pool = diagres.SequenceClassifier(
                reservoir, 9, "mixed", pooling=["mean", "last"], gain=gain
            ).pool
            pooled = [pool(train), pool(test)]
        else:
            peer = Theirs(settings, seed, 12, UNITS // 2)
            states = [map(peer.features, part) for part in (train, test)]
            pooled = [torch.stack([torch.cat([s.mean(0), s[-1]]) for s in part]) for part in states]
        readout = diagres.Ridge(UNITS, 9).fit(pooled[0], np.eye(9)[labels])
        assert readout.search is not None
        return float(readout.search[1].min()), float(
            (readout(pooled[1]).argmax(1).numpy() == test_labels).mean()
        )

    rng = np.random.default_rng(0)
    best = min((side.draw(rng) for _ in range(budget)), key=lambda settings: run(settings, 0)[0])
    accuracies = [run(best, seed)[1] for seed in SEEDS]
    time = compare({"": lambda: run(best, 0)}, rounds=3)[""]
    print(
        f"| vowels | {side.name} | {statistics.mean(accuracies):.2%} | {time:.2f} | {best} |",
        flush=True,
    )
    if side is Ours:
        models = (
            diagres.SequenceClassifier(diagres.DiagonalReservoir(12, UNITS, seed=s), 9)
            for s in SEEDS
        )
        correct = [m.fit(train, labels).predict(test).numpy() == test_labels for m in models]
        print(f"| vowels | defaults, 500 units | {np.mean(correct):.2%} | | |")


def laser_with_defaults(inputs: Tensor, targets: Tensor) -> None:
    def fit_and_predict(model: diagres.ESN) -> Tensor:
        return model.fit(inputs[:VALIDATION], targets[:VALIDATION], TRAIN).predict(inputs)

    models = [diagres.ESN(diagres.DiagonalReservoir(1, UNITS, seed=s), 1, "mixed") for s in SEEDS]
    errors = [nrmse(fit_and_predict(model)[TEST:], targets[TEST:]) for model in models]
    time = compare({"": lambda: fit_and_predict(models[0])}, rounds=3)[""]
    error = f"{statistics.mean(errors):.3g} ± {statistics.stdev(errors):.1g}"
    print(f"| laser | defaults, float32 | {error} | {time:.2f} | worst {max(errors):.3g} |")


def main() -> None:
    tasks = load_tasks()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=[*tasks, "vowels"])
    parser.add_argument("--budget", type=int, default=60)
    options = parser.parse_args()
    print(hardware(), "\n\n| Task | Model | Test NRMSE | Fit and predict, s | Settings |")
    for name in options.tasks:
        for side in (Ours, Theirs):
            if name == "vowels":
                evaluate_vowels(side, options.budget)
            else:
                evaluate(side, name, *tasks[name], options.budget)
    laser_with_defaults(*tasks["laser"])


if __name__ == "__main__":
    main()
