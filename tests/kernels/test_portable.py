"""The torch backend's own functions, against the plain loop."""

import itertools

import pytest
import torch

from diagres_kernels import layout, portable
from tests.helpers import assert_near
from tests.kernels import cases


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("width", "pairs"), [(3, 0), (4, 2), (6, 1), (5, 2)])
def test_fixed_eigenvalues_at_every_length(width, pairs, reverse):
    for batch, steps in itertools.product((1, 2), range(1, 19)):
        eigenvalues = 0.7 * torch.rand(width + 1, dtype=torch.float64)[1:]  # at an odd address
        x, partner = torch.randn(2, batch, steps, width, dtype=torch.float64)
        initial = torch.randn(width, batch, dtype=torch.float64).T
        states = portable.scan(eigenvalues, x, None, initial, pairs, reverse)
        assert states.is_contiguous()
        assert_near(states, cases.fixed_answer(eigenvalues, x, initial, pairs, reverse), 1e-14)

        states, sums = portable.adjoint(eigenvalues, x, partner, pairs, reverse)
        expected = cases.fixed_answer(eigenvalues, x, 0 * initial, pairs, reverse)
        assert_near(states, expected, 1e-14)
        torch.testing.assert_close(sums, layout.lagged_product(expected, partner, pairs, reverse))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_per_step_eigenvalues_in_every_broadcast(is_complex, reverse):
    for steps in (1, 2, 3, 6, 8, 13):
        shape = (2, 3, steps, 2)
        for shared in itertools.product(*[(size, 1) for size in shape]):
            problem = cases.per_step_problem(shape, shared, is_complex, torch.float64)
            eigenvalues, x, initial, pairs = problem
            initial = initial if steps % 3 else None
            arguments = (eigenvalues, x, initial, pairs, reverse, torch.randn_like(x))
            found = cases.per_step_results(portable, *arguments)
            torch.testing.assert_close(found, cases.per_step_answers(*arguments))


def test_slow_modes_keep_their_digits_on_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(portable, "NO_FLOAT64", {"cpu"})
    eigenvalues = torch.tensor([0.6 * 0.99999, 0.8 * 0.99999, 0.99999])
    steps = 2**17
    x = torch.zeros(1, steps, 3)
    x[0, 0] = torch.tensor([1.0, 0.0, 1.0])
    exact = layout.unpack(eigenvalues.double(), 1) ** torch.arange(steps)[:, None]
    assert_near(portable.scan(eigenvalues, x, None, None, 1, False)[0], layout.pack(exact, 1), 1e-6)
