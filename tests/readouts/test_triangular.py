"""The factor of a staircase, against LAPACK's; and the solution from a wide factor."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import diagres
from diagres.readouts import _triangular, solvers
from tests.helpers import assert_near, noise


@pytest.mark.parametrize("shape", [(40, 17), (17, 17), (11, 30), (90, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_a_staircase_has_numpys_factor(shape, seed, monkeypatch):
    monkeypatch.setattr(_triangular, "_PANEL", 4)
    random = np.random.default_rng(seed)
    zeros = torch.from_numpy(random.integers(0, shape[1] + 1, (shape[0], 1)))
    rows = noise(*shape, seed=seed) * (torch.arange(shape[1]) >= zeros)
    rows[:, 2] *= seed  # a column of zeros, for seed 0
    given = rows.clone()
    factor = _triangular._factor_of_staircase(rows, (rows != 0).max(1).indices)
    assert factor.shape == np.linalg.qr(rows, "r").shape
    assert factor.equal(factor.triu())
    assert_near(factor.T @ factor, rows.T @ rows, 1e-14)
    assert rows.equal(given)


def test_two_triangles_keep_their_small_singular_values_and_skip_lapack(monkeypatch):
    basis = torch.linalg.qr(noise(600, 300)).Q
    values = torch.logspace(0, -12, 300, dtype=torch.float64)
    rows = basis * values @ torch.linalg.qr(noise(300, 300, seed=1)).Q
    stacked = torch.cat([torch.linalg.qr(half, mode="r").R for half in rows.chunk(2)])
    monkeypatch.delattr(torch.linalg, "qr")
    found = torch.linalg.svdvals(_triangular.triangular_factor(stacked))
    assert (found / values - 1).abs().max() < 1e-3


@pytest.mark.parametrize("alpha", [1e-8, 3.0])
def test_few_samples_are_solved_as_scikit_learn_does_but_with_no_svd(alpha, monkeypatch):
    monkeypatch.delattr(solvers, "_svd")
    x, y = noise(12, 40), noise(12, 3, seed=1)
    found = diagres.Ridge(40, 3, alpha).fit(x, y)
    assert_near(found.weight, Ridge(alpha, solver="svd").fit(x, y).coef_.T, 1e-9)
