"""Couillet et al.'s predicted errors over simulation, for Mackey-Glass one step ahead."""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from diagres import DenseReservoir, analysis, data

WASHOUT = 200
VARIANCES = [10.0 ** (exponent / 2) for exponent in range(-6, 1)]
Task = tuple[Tensor, Tensor]


def build(units: int, topology: str, variance: float) -> DenseReservoir:
    scaling = math.sqrt(3 / units)  # input weights of about unit norm
    return DenseReservoir(
        1, units, topology, input_scaling=scaling, noise=variance**0.5, seed=0, dtype=torch.float64
    )


def mackey_glass_task(samples: int) -> list[Task]:
    series = data.mackey_glass(2 * (WASHOUT + samples + 1))
    return [(part[:-1], part[1:]) for part in ((series - series.mean()) / series.std()).chunk(2)]


def simulate(reservoir: DenseReservoir, train: Task, test: Task, runs: int) -> Tensor:
    """Return the training and test MSE of least squares under fresh noise, (runs, 2)."""
    states = [reservoir(inputs.expand(runs, -1, -1))[0][:, WASHOUT:] for inputs, _ in (train, test)]
    targets = [goal[WASHOUT:].expand(runs, -1, -1) for _, goal in (train, test)]
    readout = torch.linalg.lstsq(states[0], targets[0], driver="gels").solution
    errors = [(x @ readout - y).square().mean((1, 2)) for x, y in zip(states, targets, strict=True)]
    return torch.stack(errors, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    options = parser.parse_args()
    torch.manual_seed(0)
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    cases = [("orthogonal", 200, 400), ("symmetric", 200, 400), ("orthogonal", 400, 200)]
    for ax, (topology, units, samples) in zip(figure.subplots(1, 3), cases, strict=True):
        train, test = mackey_glass_task(samples)
        reservoirs = [build(units, topology, variance) for variance in VARIANCES]
        simulated = torch.stack(
            [simulate(r, train, test, options.runs).mean(0) for r in tqdm(reservoirs, topology)]
        )
        shown = slice(0 if units < samples else 1, 2)  # the training error is 0 with more units
        ax.loglog(VARIANCES, simulated[:, shown], "o", color="0.6")[0].set_label("simulated")
        for method, style in [("fixed_point", "C0-"), ("invariant", "C1--")][
            : 1 if topology == "symmetric" else 2
        ]:
            theory = torch.tensor(
                [
                    analysis.predicted_error(r, train, test, washout=WASHOUT, method=method)
                    for r in reservoirs
                ]
            )
            ax.loglog(VARIANCES, theory[:, shown], style)[0].set_label(method)
            gap = (theory / simulated - 1)[2:, shown].abs().max()
            print(f"{topology}, n={units}, T={samples}, {method}: within {gap:.1%} from 0.01 up")
        ax.set(title=f"{topology}, n = {units}, T = {samples}", xlabel="noise variance")
        ax.set_ylabel("MSE (test above training)" if units < samples else "test MSE")
        ax.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "noisy_theory.png", dpi=90)


if __name__ == "__main__":
    main()
