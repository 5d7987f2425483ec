import copy
import itertools

import numpy as np
import pytest
import sklearn.linear_model
import torch
from hypothesis import given
from hypothesis import strategies as st

from diagres import NotFittedError, PrecisionWarning, Ridge, TooLargeError, ridge_solve
from diagres.readouts import ridge
from tests.helpers import DOUBLE, assert_near, exact_ridge, noise


def regression(samples, features, outputs=2, scatter=0.1):
    x = noise(samples, features) + 3
    return x, x @ noise(features, outputs, seed=1) + 5 + scatter * noise(samples, outputs, seed=2)


def fitted(solver):
    def fit(x, y, alpha):
        readout = Ridge(x.shape[1], y.shape[1], alpha, solver).fit(x, y)
        return readout.weight, readout.bias

    return ridge_solve if solver == "function" else fit


@pytest.mark.parametrize("solver", ["function", "auto", "cholesky", "qr"])
@pytest.mark.parametrize("shape", [(200, 12), (15, 40), (1, 3)])
@pytest.mark.parametrize("alpha", [1e-7, 1.0, 1e4])
def test_matches_scikit_learn(solver, shape, alpha):
    x, y = regression(*shape)
    peer = sklearn.linear_model.Ridge(alpha, solver="svd").fit(x, y)
    weight, bias = fitted(solver)(x, y, alpha)
    assert_near(weight, peer.coef_.T, 1e-8)
    assert_near(bias, peer.intercept_, 1e-8)


@pytest.mark.parametrize("solver", ["function", "auto", "qr"])
@pytest.mark.parametrize("alpha", [1e-26, 1e-16])
def test_ill_conditioned_problem_matches_mpmath(solver, alpha):
    x = torch.linspace(0, 1, 60, **DOUBLE)[:, None] ** torch.arange(1, 14)  # condition number 1e9
    y = x @ noise(13, 1)
    exact = exact_ridge(x, y, alpha)
    assert_near(fitted(solver)(x, y, alpha)[0], exact[:13], 1e-5)


@pytest.mark.parametrize("solver", ["function", "auto", "qr"])
@pytest.mark.parametrize("samples", [5, 50])
def test_alpha_zero_gives_the_minimum_norm(solver, samples):
    x, y = regression(samples, 4)
    x = torch.cat([x, x, torch.ones_like(x)], 1)
    expected = np.linalg.lstsq(x - x.mean(0), y - y.mean(0), rcond=1e-10)[0]
    assert_near(fitted(solver)(x, y, 0.0)[0], expected, 1e-9)


@pytest.mark.parametrize("dependent", [False, True])
def test_qr_of_many_blocks_keeps_its_digits(dependent, monkeypatch):
    """A penalty near the Gram matrix's rounding, with and without repeated features."""
    monkeypatch.setattr(ridge, "_BLOCK_ELEMENTS", 1)
    x, y = regression(300, 6)
    peer = sklearn.linear_model.Ridge(1e-10, solver="svd").fit(x, y)
    copies = 1 + dependent  # which share a weight, and so pay half the penalty
    weight, _ = fitted("qr")(x.repeat(1, copies), y, copies * 1e-10)
    assert_near(weight, np.tile(peer.coef_.T, (copies, 1)) / copies, 1e-12)


def test_auto_picks_the_solver_and_cholesky_admits_failure():
    x, y = regression(100, 5)
    assert Ridge(5, 2, 1e-3).fit(x, y).selected_solver == "cholesky"
    x = torch.cat([x, x, x, x], 1)
    assert Ridge(20, 2, 1e-20).fit(x, y).selected_solver == "qr"
    with pytest.raises(ValueError, match="ill-conditioned"):
        Ridge(20, 2, 0.0, "cholesky").fit(x, y)


@pytest.mark.parametrize("solver", ["function", "auto"])
@pytest.mark.parametrize(
    ("shape", "scale"), [((9, 3), 1), ((4, 7), 1), ((9, 3), 1e4), ((4, 7), 1e4)]
)
def test_gradients(solver, shape, scale):
    columns = torch.tensor([scale] + [1] * (shape[1] - 1))  # a large one forces the QR path
    leaves = [t.requires_grad_() for t in (*regression(*shape), torch.tensor(0.3, **DOUBLE))]
    assert torch.autograd.gradcheck(
        lambda x, y, alpha: fitted(solver)(x * columns, y, alpha), leaves
    )


def test_a_differentiable_fit_can_be_copied():
    x, y = regression(9, 3)
    readout = Ridge(3, 2, 0.1).fit(x.requires_grad_(), y)
    assert torch.equal(copy.deepcopy(readout)(x), readout(x))


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_search_scores_match_their_definitions(solver):
    (x, y), alphas = regression(60, 20, scatter=3), [1e-3, 1.0, 10.0, 1e3]
    design = (x[:40] - x[:40].mean(0)).numpy()
    cross_validated, validated = [], []
    for alpha in alphas:
        hat = design @ np.linalg.solve(design.T @ design + alpha * np.eye(20), design.T) + 1 / 40
        residual = y[:40].numpy() - hat @ y[:40].numpy()
        cross_validated.append((residual**2).mean() / (1 - hat.trace() / 40) ** 2)
        peer = sklearn.linear_model.Ridge(alpha).fit(x[:40], y[:40])
        validated.append(((peer.predict(x[40:]) - y[40:].numpy()) ** 2).mean())
    for validation, expected in [(None, cross_validated), ((x[40:], y[40:]), validated)]:
        readout = Ridge(20, 2, alphas, solver).fit(x[:40], y[:40], validation)
        assert_near(readout.search[1], np.array(expected), 1e-9)
        assert readout.selected_alpha == alphas[np.argmin(expected)]


def test_auto_alpha_follows_scale_and_precision():
    x, y = regression(80, 30, scatter=3)
    small, large = (Ridge(30, 2).fit(scale * x, y) for scale in (1e-6, 1e6))
    assert large.selected_alpha == pytest.approx(1e24 * small.selected_alpha)
    x, y = regression(80, 30, scatter=0)
    assert_near(Ridge(30, 2).fit(x, y)(x), y, 1e-13)
    assert_near(Ridge(30, 2).fit(x.float(), y)(x.float()), y, 1e-5)


@given(
    cuts=st.lists(st.integers(0, 50), max_size=5),
    solver=st.sampled_from(["auto", "cholesky", "qr"]),
    alpha=st.sampled_from([1e-12, 0.5, "auto"]),
)
def test_partial_fit_over_any_split_equals_fit(cuts, solver, alpha):
    (x, y), readout = regression(50, 6, scatter=2), Ridge(6, 2, alpha, solver)
    for start, stop in itertools.pairwise([0, *sorted(cuts), 50]):
        readout.partial_fit(x[start:stop], y[start:stop])
    assert_near(readout.weight, Ridge(6, 2, alpha, solver).fit(x, y).weight, 1e-9)


def test_nan_targets_are_skipped():
    x, y = regression(30, 3)
    y[::2, 0] = torch.nan
    assert_near(Ridge(3, 2, 0.1).fit(x, y).weight, ridge_solve(x[1::2], y[1::2], 0.1)[0], 1e-12)


def test_errors_leave_the_readout_as_it_was():
    (x, y), readout = regression(30, 3), Ridge(3, 2, 0.1)
    with pytest.raises(NotFittedError):
        readout(x)
    before = readout.fit(x, y)(x)
    cases = [(x / 0, y, "features must be finite"), (x, y[1:], "targets must have shape")]
    cases += [
        (x, y * torch.nan, "at least one"),
        (x[:, :2], y, r"\(..., 3\)"),
        (1e200 * x, y, "too large"),
    ]
    for features, targets, message in cases:
        with pytest.raises(ValueError, match=message):
            readout.fit(features, targets)
    assert torch.equal(readout(x), before)
    for alpha in (-1, [], "best", [1, np.nan]):
        with pytest.raises(ValueError, match="alpha"):
            Ridge(3, 2, alpha)


def test_a_fit_in_inference_mode_can_be_differentiated_later():
    x, y = regression(30, 3)
    with torch.inference_mode():
        readout = Ridge(3, 2).fit(x, y)
    assert_near(torch.func.jacrev(readout)(x[0]), readout.weight.T, 1e-14)
    readout.load_state_dict(readout.state_dict())


def test_a_loaded_readout_does_not_silently_restart():
    (x, y), loaded = regression(30, 3), Ridge(3, 2, **DOUBLE)
    loaded.load_state_dict(Ridge(3, 2).fit(x, y).state_dict())
    with pytest.raises(ValueError, match="cannot continue"):
        loaded.partial_fit(x, y)


def test_wide_problems_use_the_dual_or_are_refused():
    x, y = regression(5, 300_000)
    assert_near(Ridge(300_000, 2, 1e-9).fit(x, y)(x), y, 1e-9)
    with pytest.raises(TooLargeError, match=r"8,000\.0 GB"):
        ridge_solve(torch.ones(1, 1).expand(10**6, 10**6), torch.ones(10**6), 1.0)


def test_statistics_remember_their_coarsest_features():
    x, y = regression(80, 5, scatter=0)
    readout = Ridge(5, 2).partial_fit(x.float(), y).partial_fit(x, y)
    assert readout.search[0].min() > 1e-12  # float64 alone would search down to 1e-27


@pytest.mark.parametrize("solver", ["cholesky", "auto"])
def test_a_short_first_piece_does_not_decide_the_solver(solver):
    (x, y), readout = regression(90, 6), Ridge(6, 2, 0.1, solver)
    readout.partial_fit(x[:3], y[:3]).partial_fit(x[3:], y[3:])
    assert readout.selected_solver == "cholesky"
    assert_near(readout.weight, ridge_solve(x, y, 0.1)[0], 1e-12)


def test_solving_below_what_the_gram_matrix_resolves_warns():
    x = torch.linspace(0, 1, 60, **DOUBLE)[:, None] ** torch.arange(1, 14)
    readout = Ridge(13, 1, 1.0).fit(x, x @ noise(13, 1))
    readout.alpha = 1e-3
    readout.solve()
    readout.alpha = "auto"
    with pytest.warns(PrecisionWarning, match="Gram matrix"):
        readout.solve()
