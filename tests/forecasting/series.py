"""Seeded series for the forecaster's tests, and plain loops that several of them share."""

import numpy as np
import torch


def seasonal(count, steps, period=4, seed=0):
    """Positive random walks with noise, a drift and a season, each at its own size."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(0.01, 0.02, (count, steps)).cumsum(1) + rng.normal(0, 0.02, (count, steps))
    logs += rng.normal(0, 0.1, (count, period))[:, np.arange(steps) % period]
    return np.exp(logs + rng.normal(0, 3, (count, 1)))


def walk(steps, seed=0):
    return np.random.default_rng(seed).standard_normal(steps).cumsum()


def sines(steps, start=0):
    time = np.arange(start, start + steps)
    return np.sin(0.2 * time) + np.sin(0.311 * time)


def tensors(series):
    return [torch.tensor(values, dtype=torch.float64) for values in series]


def aligned(series):
    """The series as rows that end together, with NaN before each starts."""
    rows = np.full((len(series), max(map(len, series))), np.nan)
    for row, values in zip(rows, series, strict=True):
        row[-len(values) :] = values
    return torch.from_numpy(rows)


def fading_mean(values, mode):
    """The mean in which each value weighs ``mode`` times as much as the next; NaN of none."""
    if len(values) == 0:
        return np.nan
    weights = mode ** np.arange(len(values))[::-1]
    return weights @ values / weights.sum()


def differences(values, lag):
    return values[lag:] - values[:-lag]
