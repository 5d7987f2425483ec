"""Accuracy beside ReservoirPy's tanh ESN: 500 readout features each, in float64.

Each diagres model gets a budget of trials from Optuna's TPE sampler, and ReservoirPy gets as many
as they have together. Trials are scored on validation data, with the same search over alpha. The
best is then built with five new seeds and scored on the test data. A star marks the diagres model
that validation prefers, which is the one to compare.

    python -m benchmarks.accuracy.tasks [--budget 60] [task ...]
"""

import argparse
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optuna
import reservoirpy.nodes
import torch
from reservoirpy.datasets import santafe_laser
from torch import Tensor
from tqdm import tqdm

import diagres
from benchmarks.accuracy import vowels
from benchmarks.timing import Work, compare, hardware
from diagres import data
from diagres.analysis import nrmse

UNITS = 500
SEEDS = range(1, 6)  # the search uses seed 0
SPEAKERS = 9
VOWEL_CHANNELS = 12
GLASS_HORIZON = 84
DOUBLE: dict[str, Any] = {"dtype": torch.float64}
# The steps at which each part of a series begins, and the end of the last part.
TRAIN = 200
VALIDATION = 6000
TEST = 8000
END = 10_000
SMALLEST_SAFE_ALPHA = 1e-7  # for ReservoirPy's normal equations, which are its fastest solver

Settings = dict[str, Any]
Bounds = tuple[float, float]
INPUT_SCALINGS: Bounds = (0.01, 2.0)
NARMA_INPUT_SCALINGS: Bounds = (1e-4, 0.1)  # both libraries do best below the usual range


def load_tasks() -> dict[str, tuple[Tensor, Tensor]]:
    laser = torch.from_numpy(santafe_laser()).double()
    glass = data.mackey_glass(END + GLASS_HORIZON)
    lorenz = data.lorenz(END)
    rossler = data.rossler(END)
    tasks = {
        "laser": (laser, laser[1:]),
        "lorenz": (lorenz[:, :1], lorenz[:, 2:]),
        "rossler": (rossler[:, :1], rossler[:, 2:]),
        "narma": data.narma(END),
        "mackey_glass": (glass, glass[GLASS_HORIZON:]),
    }

    def standardised(series: Tensor) -> Tensor:
        return (series[:END] - series[:VALIDATION].mean()) / series[:VALIDATION].std()

    return {name: (standardised(x), standardised(y)) for name, (x, y) in tasks.items()}


def draw_leak(trial: optuna.Trial) -> float:
    return min(1.0, trial.suggest_float("leak", 0.1, 2.0, log=True))  # often no leak at all


def draw_input_scaling(trial: optuna.Trial, scalings: Bounds) -> float:
    return trial.suggest_float("input_scaling", *scalings, log=True)


class Ours:
    """What the diagres models share."""

    reservoir: diagres.Reservoir
    readout: Settings  # the options that ESN and SequenceClassifier have in common

    @staticmethod
    def draw(trial: optuna.Trial, scalings: Bounds) -> Settings:
        return {
            "spectral_radius": trial.suggest_float("spectral_radius", 0.1, 1.0),
            "leak_rate": draw_leak(trial),
            "input_scaling": draw_input_scaling(trial, scalings),
        }

    def features(self, inputs: Tensor) -> Tensor:
        features = diagres.ESN(self.reservoir, 1, **self.readout).features
        return diagres.features.apply(features, self.reservoir, self.reservoir(inputs)[0])

    def pool(self, sequences: list[np.ndarray]) -> Tensor:
        options: Settings = self.readout | {"pooling": ["mean", "last"]}
        return diagres.SequenceClassifier(self.reservoir, SPEAKERS, **options).pool(sequences)

    def fit_and_predict(self, inputs: Tensor, targets: Tensor, alpha: float) -> Any:
        model = diagres.ESN(self.reservoir, 1, alpha=alpha, **self.readout)
        return model.fit(inputs[:VALIDATION], targets[:VALIDATION], TRAIN).predict(inputs)


class TwoScale(Ours):
    def __init__(self, settings: Settings, seed: int, inputs: int = 1, units: int = UNITS) -> None:
        self.readout = {"features": "mixed"}
        self.reservoir = diagres.DiagonalReservoir(
            inputs, units, "two_scale", seed=seed, **DOUBLE, **settings
        )


class Cascade(Ours):
    @staticmethod
    def draw(trial: optuna.Trial, scalings: Bounds) -> Settings:
        return {
            **Ours.draw(trial, scalings),
            "coupling": trial.suggest_float("coupling", 0.1, 4.0, log=True),
            "leak_spread": trial.suggest_float("leak_spread", 1.0, 8.0, log=True),
        }

    def __init__(self, settings: Settings, seed: int, inputs: int = 1, units: int = UNITS) -> None:
        self.readout = {"features": None}
        self.reservoir = diagres.CascadeReservoir(inputs, units, seed=seed, **DOUBLE, **settings)


class Deep(Ours):
    @staticmethod
    def draw(trial: optuna.Trial, scalings: Bounds) -> Settings:
        return {
            "depth": trial.suggest_categorical("depth", [2, 4, 10]),
            **Ours.draw(trial, scalings),
            "gain": trial.suggest_float("gain", 0.2, 1.5, log=True),
        }

    def __init__(self, settings: Settings, seed: int, inputs: int = 1, units: int = UNITS) -> None:
        settings = dict(settings)
        self.readout = {"features": "mixed", "gain": settings.pop("gain")}
        self.reservoir = diagres.DeepReservoir(inputs, units, seed=seed, **DOUBLE, **settings)


class ReservoirPy:
    @staticmethod
    def draw(trial: optuna.Trial, scalings: Bounds) -> Settings:
        return {
            "sr": trial.suggest_float("sr", 0.1, 1.2),
            "lr": draw_leak(trial),
            "input_scaling": draw_input_scaling(trial, scalings),
            "bias": trial.suggest_float("bias", 0.1, 2.0, log=True),
        }

    def __init__(self, settings: Settings, seed: int, inputs: int = 1, units: int = UNITS) -> None:
        bias = settings["bias"] * np.random.default_rng(seed).uniform(-1, 1, units)
        weights = {"Win": reservoirpy.mat_gen.uniform, "input_connectivity": 1.0, "bias": bias}
        self.node = reservoirpy.nodes.Reservoir(units, seed=seed, **settings | weights)
        self.node.initialize(np.zeros((1, inputs)))

    def features(self, inputs: Any) -> Tensor:
        self.node.reset()
        return torch.from_numpy(self.node.run(np.asarray(inputs)))

    def pool(self, sequences: list[np.ndarray]) -> Tensor:
        runs = map(self.features, sequences)
        return torch.stack([torch.cat([states.mean(0), states[-1]]) for states in runs])

    def fit_and_predict(self, inputs: Tensor, targets: Tensor, alpha: float) -> Any:
        solver = "normal" if alpha > SMALLEST_SAFE_ALPHA else "qr"
        model = self.node >> reservoirpy.nodes.Ridge(alpha, solver=solver)
        self.node.reset()
        model.fit(inputs[:VALIDATION].numpy(), targets[:VALIDATION].numpy(), warmup=TRAIN)
        self.node.reset()
        return model.run(inputs.numpy())


OURS = [TwoScale, Cascade, Deep]
BUDGETS = dict.fromkeys(OURS, 1) | {ReservoirPy: len(OURS)}  # equal for the two libraries


class Result(NamedTuple):
    scores: list[float]  # on the test data, one for each seed
    work: Work  # one fit and prediction, to be timed
    settings: Settings
    validation: float = math.inf  # the error of the best trial


def search(
    model: Any, error: Callable[[Settings], float], budget: int, scalings: Bounds = INPUT_SCALINGS
) -> tuple[Settings, float]:
    """Return the best settings and their error. Random trials would leave too much to luck."""

    def settings(trial: Any) -> Settings:
        drawn = model.draw(trial, scalings)
        # Rounded before they are tried, so that the printed settings give the printed result.
        return {name: round(value, 3 if value >= 0.01 else 6) for name, value in drawn.items()}

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    for _ in tqdm(range(budget * BUDGETS[model]), model.__name__, leave=False):
        trial = study.ask()
        study.tell(trial, math.log(error(settings(trial))))
    return settings(study.best_trial), math.exp(study.best_value)


class Validation(NamedTuple):
    nrmse: float
    alpha: float  # the best one, which gave that error


def validate(candidate: Any, inputs: Tensor, targets: Tensor) -> Validation:
    features = candidate.features(inputs[:TEST])
    held_out_features = features[VALIDATION:]
    held_out_targets = targets[VALIDATION:TEST]
    readout = diagres.Ridge(UNITS, 1).fit(
        features[TRAIN:VALIDATION], targets[TRAIN:VALIDATION], (held_out_features, held_out_targets)
    )
    error = nrmse(readout(held_out_features), held_out_targets)
    return Validation(error, readout.selected_alpha or 0.0)


def tuned_on_series(
    model: Any, budget: int, scalings: Bounds, inputs: Tensor, targets: Tensor
) -> Result:
    def validation_error(settings: Settings) -> float:
        return validate(model(settings, seed=0), inputs, targets).nrmse

    best, error = search(model, validation_error, budget, scalings)
    errors = []
    for seed in SEEDS:
        candidate = model(best, seed)
        alpha = validate(candidate, inputs, targets).alpha
        work = functools.partial(candidate.fit_and_predict, inputs, targets, alpha)
        errors.append(nrmse(work()[TEST:], targets[TEST:]))
    return Result(errors, work, best, error)


def defaults_on_series(
    build: Callable[..., Any], features: str | None, inputs: Tensor, targets: Tensor
) -> Result:
    def fit_and_predict(model: diagres.ESN) -> Tensor:
        return model.fit(inputs[:VALIDATION], targets[:VALIDATION], TRAIN).predict(inputs)

    models = [diagres.ESN(build(1, UNITS, seed=seed), 1, features) for seed in SEEDS]
    errors = [nrmse(fit_and_predict(model)[TEST:], targets[TEST:]) for model in models]
    return Result(errors, lambda: fit_and_predict(models[0]), {"features": features})


def tuned_on_vowels(model: Any, budget: int) -> Result:
    """250 units, pooled by mean and last step. Generalised cross-validation scores the settings."""
    (train, labels), (test, test_labels) = vowels.load()

    def fit(settings: Settings, seed: int) -> tuple[Any, Any]:
        candidate = model(settings, seed, VOWEL_CHANNELS, UNITS // 2)
        readout = diagres.Ridge(UNITS, SPEAKERS)
        return candidate, readout.fit(candidate.pool(train), np.eye(SPEAKERS)[labels])

    def accuracy(seed: int) -> float:
        candidate, readout = fit(best, seed)
        return float((readout(candidate.pool(test)).argmax(1).numpy() == test_labels).mean())

    def cross_validation_error(settings: Settings) -> float:
        _, readout = fit(settings, seed=0)
        _, errors_by_alpha = readout.search
        return float(errors_by_alpha.min())

    best, error = search(model, cross_validation_error, budget)
    return Result([accuracy(seed) for seed in SEEDS], lambda: accuracy(0), best, error)


def defaults_on_vowels() -> Result:
    (train, labels), (test, test_labels) = vowels.load()

    def accuracy(seed: int) -> float:
        reservoir = diagres.DiagonalReservoir(VOWEL_CHANNELS, UNITS, seed=seed)
        model = diagres.SequenceClassifier(reservoir, SPEAKERS)
        return float((model.fit(train, labels).predict(test).numpy() == test_labels).mean())

    return Result([accuracy(seed) for seed in SEEDS], lambda: accuracy(0), {})


def evaluate(name: str, task: tuple[Tensor, Tensor] | None, budget: int) -> dict[str, Result]:
    if task is None:
        results = {model.__name__: tuned_on_vowels(model, budget) for model in BUDGETS}
        return results | {"Diagonal, defaults": defaults_on_vowels()}
    scalings = NARMA_INPUT_SCALINGS if name == "narma" else INPUT_SCALINGS
    results = {model.__name__: tuned_on_series(model, budget, scalings, *task) for model in BUDGETS}
    if name == "laser":
        results["Diagonal, defaults"] = defaults_on_series(
            diagres.DiagonalReservoir, "mixed", *task
        )
        results["Cascade, defaults"] = defaults_on_series(diagres.CascadeReservoir, None, *task)
    return results


def main() -> None:
    tasks = load_tasks() | {"vowels": None}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=list(tasks))
    parser.add_argument("--budget", type=int, default=60, help="trials for each diagres model")
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(tasks):
        parser.error(f"tasks must be among {list(tasks)}, got {sorted(unknown)}")
    print(
        hardware(), "\n\n| Task | Model | Test NRMSE or accuracy | Seconds | Speed-up | Settings |"
    )
    for name in options.tasks:
        results = evaluate(name, tasks[name], options.budget)
        times = compare({model: result.work for model, result in results.items()})
        preferred = min((m.__name__ for m in OURS), key=lambda model: results[model].validation)
        for model, (scores, _, settings, _) in results.items():
            label = f"{model} *" if model == preferred else model
            score = f"{statistics.mean(scores):.3g} ± {statistics.stdev(scores):.1g}"
            speed = f"{times[model]:.2f} | {times['ReservoirPy'] / times[model]:.1f}"
            print(f"| {name} | {label} | {score} | {speed} | {settings} |", flush=True)


if __name__ == "__main__":
    main()
