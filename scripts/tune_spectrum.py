"""Learn a small reservoir's eigenvalues by differentiating through the ridge solution.

Twelve units must predict five sines, plus a little noise, ten steps ahead. They can only do that
well if their eigenvalues move to the sines' frequencies.
"""

import torch
from torch import Tensor
from tqdm import trange

import diagres

WASHOUT, HORIZON = 200, 10


def noisy_sines(seed: int) -> tuple[Tensor, Tensor]:
    clean = diagres.data.mso(1000 * (seed + 1), 5)[-1000:]
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))
    return (clean + 0.01 * noise)[:-HORIZON], clean[HORIZON:]


def error(
    reservoir: diagres.DiagonalReservoir,
    fitted: tuple[Tensor, Tensor],
    scored: tuple[Tensor, Tensor],
) -> Tensor:
    """Fit a readout on one series, and return its RMSE on another."""
    states = reservoir(torch.stack([fitted[0], scored[0]]))[0][:, WASHOUT:]
    weight, bias = diagres.ridge_solve(states[0], fitted[1][WASHOUT:], alpha=1e-6)
    return (states[1] @ weight + bias - scored[1][WASHOUT:]).square().mean().sqrt()


def tune(seed: int = 0, steps: int = 300) -> tuple[float, float]:
    """Return the held-out RMSE before and after."""
    train, validation, held_out = map(noisy_sines, range(3))
    reservoir = diagres.DiagonalReservoir(1, 12, trainable=True, seed=seed, dtype=torch.float64)
    optimizer = torch.optim.Adam([reservoir.log_decay, reservoir.phase], lr=0.05)
    before = error(reservoir, train, held_out).item()
    for _ in trange(steps, leave=False):
        optimizer.zero_grad()
        error(reservoir, train, validation).log().backward()
        optimizer.step()
    return before, error(reservoir, train, held_out).item()


if __name__ == "__main__":
    before, after = tune()
    print(f"held-out RMSE: {before:.3g} before, {after:.3g} after, {before / after:.0f}× lower")
