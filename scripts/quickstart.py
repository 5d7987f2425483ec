"""Predict the next step of the Santa Fe laser recording with a diagonal and a dense reservoir."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from reservoirpy.datasets import santafe_laser

import diagres

UNITS, WASHOUT, TRAIN_END, TEST_START = 500, 200, 6000, 8000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    directory = parser.parse_args().output

    laser = torch.from_numpy(santafe_laser()).float()
    laser = (laser - laser[:TRAIN_END].mean()) / laser[:TRAIN_END].std()
    inputs, targets = laser[:-1], laser[1:]
    dense = diagres.DenseReservoir(
        1, UNITS, activation="tanh", input_scaling=0.5, bias=True, seed=0
    )
    models = {
        "diagonal": diagres.ESN(diagres.DiagonalReservoir(1, UNITS, seed=0), 1, features="mixed"),
        "dense": diagres.ESN(dense, 1),
    }

    print(
        f"Santa Fe laser, next step, {UNITS} units\n"
        f"{'model':10}{'test NRMSE':>12}{'fit and predict':>18}"
    )
    forecasts = {}
    for name, model in models.items():
        # Untimed: this loads the kernels, or compiles them once.
        model.fit(inputs[:1000], targets[:1000], WASHOUT, progress=False)
        start = time.perf_counter()
        model.fit(inputs[:TRAIN_END], targets[:TRAIN_END], WASHOUT)
        forecast = model.predict(inputs)[TEST_START:]
        elapsed = time.perf_counter() - start
        error = diagres.analysis.nrmse(forecast, targets[TEST_START:])
        print(f"{name:10}{error:12.4f}{elapsed:16.2f} s")
        forecasts[name] = forecast[:500]

    figure = Figure(figsize=(10, 3), layout="constrained")
    ax = diagres.analysis.plot_forecast(
        targets[TEST_START:][:500], forecasts, figure.subplots(), start=TEST_START
    )
    ax.set(
        ylabel="standardised intensity", title="Santa Fe laser, one step ahead, on held-out data"
    )
    directory.mkdir(parents=True, exist_ok=True)
    figure.savefig(directory / "laser.png", dpi=100)
    print(f"wrote {directory / 'laser.png'}")


if __name__ == "__main__":
    main()
