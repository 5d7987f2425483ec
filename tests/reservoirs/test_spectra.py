"""The spectra that are built for one purpose."""

import numpy as np
import torch

import diagres
from diagres import DiagonalReservoir
from tests.helpers import assert_near, noise


def test_the_cycle_spectrum_remembers_in_float32():
    reservoir = DiagonalReservoir(1, 101, "cycle", 0.05 ** (1 / 101), seed=0)
    x = noise(3000, 1).float()
    lags = torch.cat([x.roll(lag, 0) for lag in range(101)], 1)
    model = diagres.ESN(reservoir, 101).fit(x, lags, 300)
    assert (model.predict(x) - lags)[300:].square().mean(0).sum() < 1  # of 101


def test_the_seasonal_spectrum_holds_the_harmonics():
    modes = DiagonalReservoir(1, 29, "seasonal", 0.99, dtype=torch.float64).eigenvalues
    assert set((modes.angle().abs() * 6 / np.pi).round(decimals=9).tolist()) == set(range(7))
    assert_near(modes.abs().max(), 0.99, 1e-7)
