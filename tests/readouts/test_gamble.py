"""A large search tries the Gram matrix first."""

import pytest
import torch

from diagres import Ridge
from diagres.readouts import policy
from tests.helpers import assert_near, noise


@pytest.mark.parametrize(("scatter", "solver"), [(0.1, "cholesky"), (0.0, "qr")])
def test_a_slow_search_keeps_the_gram_matrix_only_if_it_resolves_the_choice(
    scatter, solver, monkeypatch
):
    monkeypatch.setattr(policy, "_SLOW_QR", 0)
    for x in (noise(2000, 30), noise(2000, 30) * torch.logspace(0, -9, 30)):
        y = x @ noise(30, 1) + scatter * noise(2000, 1, seed=1)
        found, expected = (Ridge(30, 1, solver=name).fit(x, y) for name in ("auto", "qr"))
        assert found.selected_solver == solver
        assert found.selected_alpha == pytest.approx(expected.selected_alpha)
        assert_near(found(x), expected(x), 1e-9)
