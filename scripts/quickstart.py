"""Predict the next step of the Santa Fe laser recording with a diagonal and a dense reservoir."""

import argparse
import statistics
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from reservoirpy.datasets import santafe_laser
from torch import Tensor

import diagres

UNITS = 500
# The split of the accuracy benchmark, so that the errors can be compared with its table.
WASHOUT = 200
TRAIN_END = 6000
TEST_START = 8000
WARM_RUNS = 3  # their median passes over one run that the machine disturbed
PLOTTED_STEPS = 500


class Measurement(NamedTuple):
    predictions: Tensor
    warm_seconds: float  # of one fit and prediction
    start_up_seconds: float  # what the first run took beyond that


def build_models() -> dict[str, diagres.ESN]:
    diagonal = diagres.DiagonalReservoir(1, UNITS, seed=0)
    dense = diagres.DenseReservoir(
        1, UNITS, activation="tanh", input_scaling=0.5, bias=True, seed=0
    )
    return {
        "diagonal": diagres.ESN(diagonal, 1, features="mixed"),
        "dense": diagres.ESN(dense, 1),
    }


def measure(model: diagres.ESN, inputs: Tensor, targets: Tensor) -> Measurement:
    """Fit and predict several times, and keep the first run's time apart.

    The first run makes the very same calls as the others. The size of the data decides which
    kernels are used, so a smaller warm-up would leave some to be compiled in a timed run.
    """
    seconds = []
    for _ in range(1 + WARM_RUNS):
        start = perf_counter()
        model.fit(inputs[:TRAIN_END], targets[:TRAIN_END], WASHOUT, progress=False)
        predictions = model.predict(inputs)
        seconds.append(perf_counter() - start)
    warm = statistics.median(seconds[1:])
    return Measurement(predictions, warm, max(0.0, seconds[0] - warm))


def plot(targets: Tensor, predictions: dict[str, Tensor]) -> Figure:
    shown = slice(TEST_START, TEST_START + PLOTTED_STEPS)
    forecasts = {name: values[shown] for name, values in predictions.items()}
    figure = Figure(figsize=(10, 3), layout="constrained")
    ax = figure.subplots()
    diagres.analysis.plot_forecast(targets[shown], forecasts, ax, start=TEST_START)
    ax.set_ylabel("standardised intensity")
    ax.set_title("Santa Fe laser, one step ahead, on held-out data")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    directory = parser.parse_args().output

    laser = torch.from_numpy(santafe_laser()).float()
    laser = (laser - laser[:TRAIN_END].mean()) / laser[:TRAIN_END].std()
    inputs = laser[:-1]
    targets = laser[1:]

    print(f"Santa Fe laser, next step, {UNITS} units")
    print(f"{'model':10}{'test NRMSE':>12}{'fit and predict':>18}{'start-up':>12}", flush=True)
    predictions = {}
    for name, model in build_models().items():
        result = measure(model, inputs, targets)
        predictions[name] = result.predictions
        error = diagres.analysis.nrmse(result.predictions[TEST_START:], targets[TEST_START:])
        times = f"{result.warm_seconds:16.2f} s{result.start_up_seconds:10.2f} s"
        print(f"{name:10}{error:12.4f}{times}", flush=True)
    print("Start-up is the extra time of the first call, which compiles or loads the kernels.")

    directory.mkdir(parents=True, exist_ok=True)
    plot(targets, predictions).savefig(directory / "laser.png", dpi=100)
    print(f"wrote {directory / 'laser.png'}")


if __name__ == "__main__":
    main()
