import numpy as np
import pytest
import scipy.linalg
import torch

from diagres import features
from diagres.ops import mixing
from diagres_kernels import cpu
from tests.helpers import DOUBLE, assert_near, noise


@pytest.fixture(autouse=True)
def kernel_calls(monkeypatch):
    """Small cases take the kernel and its threads too."""
    calls, mix = [], cpu.mixing.mix
    monkeypatch.setattr(mixing, "MIN_KERNEL_NUMBERS", 0)
    monkeypatch.setattr(mixing, "_CACHED_BYTES", 1000)
    monkeypatch.setattr(cpu.mixing, "_NUMBERS_PER_THREAD", 1)
    monkeypatch.setattr(cpu.mixing, "mix", lambda *args: calls.append(args) or mix(*args))
    return calls


def by_matrix(mixed, states):
    product = states.double().numpy() @ scipy.linalg.circulant(mixed.kernel.double()).T
    return np.tanh(mixed.gain * product + mixed.offset.double().numpy())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-6), (torch.float64, 4e-15)])
def test_every_radix_and_remainder_matches_the_matrix(dtype, tolerance, kernel_calls):
    widths, other_widths = (2, 4, 6, 10, 14, 16, 98, 100, 420, 1000), (1, 15, 22)
    for width in widths + other_widths:
        mixed = features.Mixed(width, 0.7, dtype=dtype)
        for rows, threads in [(1, 1), (16, 1), (37, 1), (37, 3)]:
            torch.set_num_threads(threads)
            states = noise(rows, width).to(dtype)
            assert_near(mixed(states), by_matrix(mixed, states), tolerance)
    assert {len(kernel) for _, kernel, *_ in kernel_calls} == set(widths)


def test_strided_batches():
    mixed, states = features.Mixed(12, **DOUBLE), noise(12, 5, 7).permute(2, 1, 0)[::2]
    assert_near(mixed(states), by_matrix(mixed, states), 4e-15)


def test_a_nan_stays_in_its_row():
    mixed, states = features.Mixed(20, **DOUBLE), noise(21, 20)
    states[[3, 20], 7] = torch.nan
    assert torch.equal(mixed(states).isnan(), states.isnan().any(1, keepdim=True).expand(-1, 20))


def test_gradients_pass_by_the_kernel(kernel_calls):
    assert torch.autograd.gradcheck(features.Mixed(4, **DOUBLE), noise(3, 4).requires_grad_())
    assert not kernel_calls
