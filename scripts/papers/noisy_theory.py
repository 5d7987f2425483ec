"""Couillet et al.'s predicted errors over simulation, for Mackey-Glass one step ahead."""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from diagres import DenseReservoir, analysis, data

WASHOUT = 200
VARIANCES = [10.0 ** (exponent / 2) for exponent in range(-6, 1)]
FIRST_COMPARED = VARIANCES.index(0.01)  # the gap to the theory is reported from this variance up
LINE_STYLES = {"fixed_point": "C0-", "invariant": "C1--"}

Task = tuple[Tensor, Tensor]  # inputs and targets


def build(units: int, topology: str, variance: float) -> DenseReservoir:
    scaling = math.sqrt(3 / units)  # input weights of about unit norm
    return DenseReservoir(
        1, units, topology, input_scaling=scaling, noise=variance**0.5, seed=0, dtype=torch.float64
    )


def mackey_glass_task(samples: int) -> list[Task]:
    series = data.mackey_glass(2 * (WASHOUT + samples + 1))
    series = (series - series.mean()) / series.std()
    return [(half[:-1], half[1:]) for half in series.chunk(2)]


def simulate(reservoir: DenseReservoir, train: Task, test: Task, runs: int) -> Tensor:
    """Return the training and test MSE of least squares under fresh noise, (runs, 2)."""
    states = [reservoir(inputs.expand(runs, -1, -1))[0][:, WASHOUT:] for inputs, _ in (train, test)]
    targets = [goal[WASHOUT:].expand(runs, -1, -1) for _, goal in (train, test)]
    readout = torch.linalg.lstsq(states[0], targets[0], driver="gels").solution
    errors = [(x @ readout - y).square().mean((1, 2)) for x, y in zip(states, targets, strict=True)]
    return torch.stack(errors, 1)


def draw_case(ax: Axes, topology: str, units: int, samples: int, runs: int) -> None:
    """Plot the simulated and predicted errors against the noise, and print their largest gap."""
    train, test = mackey_glass_task(samples)
    reservoirs = [build(units, topology, variance) for variance in VARIANCES]
    simulated = torch.stack(
        [simulate(reservoir, train, test, runs).mean(0) for reservoir in tqdm(reservoirs, topology)]
    )
    has_training_error = units < samples  # with more units, the fit is exact
    shown = slice(0 if has_training_error else 1, 2)  # of the columns (training, test)
    ax.loglog(VARIANCES, simulated[:, shown], "o", color="0.6")[0].set_label("simulated")

    # The closed form does not cover a symmetric matrix.
    methods = ["fixed_point"] if topology == "symmetric" else ["fixed_point", "invariant"]
    for method in methods:
        predictions = [
            analysis.predicted_error(reservoir, train, test, washout=WASHOUT, method=method)
            for reservoir in reservoirs
        ]
        theory = torch.tensor(predictions)
        ax.loglog(VARIANCES, theory[:, shown], LINE_STYLES[method])[0].set_label(method)
        gap = (theory / simulated - 1)[FIRST_COMPARED:, shown].abs().max()
        print(f"{topology}, n={units}, T={samples}, {method}: within {gap:.1%} from 0.01 up")
    ax.set(title=f"{topology}, n = {units}, T = {samples}", xlabel="noise variance")
    ax.set_ylabel("MSE (test above training)" if has_training_error else "test MSE")
    ax.legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    options = parser.parse_args()
    torch.manual_seed(0)
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    cases = [("orthogonal", 200, 400), ("symmetric", 200, 400), ("orthogonal", 400, 200)]
    for ax, (topology, units, samples) in zip(figure.subplots(1, 3), cases, strict=True):
        draw_case(ax, topology, units, samples, options.runs)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "noisy_theory.png", dpi=90)


if __name__ == "__main__":
    main()
