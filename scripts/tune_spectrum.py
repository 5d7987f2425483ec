"""Learn a small reservoir's eigenvalues by differentiating through the ridge solution.

Twelve units must predict five sines, plus a little noise, ten steps ahead. They can only do that
well if their eigenvalues move to the sines' frequencies.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import trange

import diagres

UNITS = 12
STEPS = 1000  # in each of the training, validation and held-out series
WASHOUT = 200
HORIZON = 10
NOISE = 0.01  # the deviation of the noise on the inputs; the targets are clean
ALPHA = 1e-6
LEARNING_RATE = 0.05


class Series(NamedTuple):
    inputs: Tensor
    targets: Tensor


def noisy_sines(stretch: int) -> Series:
    """The first, second or a later stretch of the signal, each with new noise."""
    clean = diagres.data.mso(STEPS * (stretch + 1), oscillators=5)[-STEPS:]
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(stretch))
    noisy = clean + NOISE * noise
    return Series(noisy[:-HORIZON], clean[HORIZON:])


def error(reservoir: diagres.DiagonalReservoir, fitted: Series, scored: Series) -> Tensor:
    """Fit a readout on one series, and return its RMSE on another."""
    states, _ = reservoir(torch.stack([fitted.inputs, scored.inputs]))
    fitted_states, scored_states = states[:, WASHOUT:]
    weight, bias = diagres.ridge_solve(fitted_states, fitted.targets[WASHOUT:], alpha=ALPHA)
    residuals = scored_states @ weight + bias - scored.targets[WASHOUT:]
    return residuals.square().mean().sqrt()


def tune(seed: int = 0, steps: int = 300) -> tuple[float, float]:
    """Return the held-out RMSE before and after."""
    train, validation, held_out = map(noisy_sines, range(3))
    reservoir = diagres.DiagonalReservoir(1, UNITS, trainable=True, seed=seed, dtype=torch.float64)
    optimizer = torch.optim.Adam([reservoir.log_decay, reservoir.phase], lr=LEARNING_RATE)
    before = error(reservoir, train, held_out).item()
    for _ in trange(steps, leave=False):
        optimizer.zero_grad()
        error(reservoir, train, validation).log().backward()
        optimizer.step()
    return before, error(reservoir, train, held_out).item()


if __name__ == "__main__":
    before, after = tune()
    print(f"held-out RMSE: {before:.3g} before, {after:.3g} after, {before / after:.0f}× lower")
