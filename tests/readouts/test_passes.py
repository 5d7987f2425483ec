import functools

import pytest
import sklearn.linear_model
import torch

from diagres import ESN, DiagonalReservoir, Ridge, features
from diagres.readouts import passes, statistics
from diagres.readouts.statistics import Factor, Moments
from tests.helpers import DOUBLE, assert_near, exact_ridge, noise


@pytest.fixture
def no_householder(monkeypatch):
    monkeypatch.setattr(statistics, "_compress", lambda rows: pytest.fail("fell back"))


def graded(decades, seed=0):
    """Centred rows, and their singular values, which span ``decades``."""
    left, right = noise(400, 8, seed=seed), noise(8, 8, seed=seed + 1)
    values = torch.logspace(0, -decades, 8, **DOUBLE)
    return torch.linalg.qr(left - left.mean(0)).Q * values @ torch.linalg.qr(right).Q, values


def second_pass(first, second):
    def read(add):
        return functools.reduce(
            lambda s, rows: add(s, rows[:, :5], rows[:, 5:]), second.split(90), None
        ), None

    return passes.summarise(read, Factor, Moments.from_rows(first))[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decades", [0, 3, 5, 6, 6.5, 7, 8, 12, 16])
def test_the_factor_is_backward_stable_on_both_sides_of_the_fallback(decades, seed):
    rows, values = graded(decades, seed)
    assert_near(torch.linalg.svdvals(second_pass(rows, rows).root), values, 3e-15)


def test_a_rejected_gram_matrix_is_refined_to_the_accuracy_of_qr(no_householder):
    x = (graded(5)[0] + 3) * torch.logspace(-2, 2, 8)
    y = x @ noise(8, 1) + 1e-3 * noise(400, 1)
    exact = exact_ridge(x, y, 1e-15)
    readout, rough = (Ridge(8, 1, 1e-15, solver).fit(x, y) for solver in ("auto", "cholesky"))
    assert readout.selected_solver == "qr"
    assert_near(torch.cat([readout.weight, readout.bias[None]]), exact, 1e-10)
    assert (rough.weight - exact[:8]).norm() > 1e-8 * exact[:8].norm()


def test_rows_that_change_between_passes_are_summarised_afresh():
    rows, values = graded(5)
    assert_near(torch.linalg.svdvals(second_pass(noise(400, 8, seed=9), rows).root), values, 3e-15)


@pytest.mark.parametrize("basis", [None, "random"])
def test_a_refined_model_matches_scikit_learn(basis, no_householder):
    inputs, targets = noise(500, 1), noise(500, 1, seed=1)
    reservoir = DiagonalReservoir(1, 40, basis=basis, seed=0, **DOUBLE)
    model = ESN(reservoir, 1, "mixed", alpha=1e-9, gain=0.005).fit(inputs, targets, 20)
    terms = features.apply(model.features, reservoir, reservoir(inputs)[0])
    peer = sklearn.linear_model.Ridge(1e-9, solver="svd").fit(terms[20:], targets[20:])
    assert model.readout.selected_solver == "qr"
    assert_near(model.readout.weight[:, 0], peer.coef_.ravel(), 1e-10)
