import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch

import diagres
from diagres.ops import gram
from diagres_kernels import cpu, portable
from diagres_kernels.cpu import jit, kernels, resources, simd, threads
from tests.helpers import assert_near, noise, run_python

LONG = (torch.rand(16) * 0.7, torch.randn(1, 200_000, 1), torch.randn(1, 16), torch.randn(1, 16), 6)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("reverse", [False, True])
def test_one_long_sequence_uses_every_thread(count, reverse, monkeypatch):
    sweep, shares = kernels.sweep, []

    def spy(team, *arguments):
        shares.append(team[1])
        sweep(team, *arguments)

    monkeypatch.setattr(kernels, "sweep", spy)
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    assert_near(cpu.scan(*LONG, reverse), portable.scan(*LONG, reverse), 1e-5)
    assert shares[-1] == count


@numba.njit(**jit.OPTIONS)
def meet(team, arrived, met):
    """Each share waits some seconds for the others, which only threads side by side can satisfy."""
    if threads.delegated(team):
        return
    arrived[team[0]] += 1
    for _ in range(3_000_000_000):
        present = 0
        for share in range(team[1]):
            present += arrived[simd.opaque(share)] == 1
        if present == team[1]:
            met[team[0]] = True
            return


@pytest.mark.parametrize("is_forked", [False, True])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_share_runs_once_and_beside_the_others(count, is_forked, monkeypatch):
    monkeypatch.setattr(threads, "_is_forked", is_forked)
    arrived, met = np.zeros(6, int), np.zeros(6, bool)
    threads.run(meet, count, arrived, met)
    assert arrived.tolist() == met.tolist() == [share < count for share in range(6)]


def test_an_early_nan_survives_the_split_in_time():
    torch.set_num_threads(2)
    x = LONG[1].clone()
    x[0, 5] = torch.nan
    assert cpu.scan(LONG[0], x, *LONG[2:], False)[0, 5:].isnan().all()


def test_growing_modes_do_not_overflow_before_the_loop_would():
    torch.set_num_threads(2)
    x = torch.zeros(300_000, 8)
    x[-2] = 1
    assert diagres.scan(torch.full((8,), 2.0), x).sum() == 24


def test_denormal_mode_is_restored():
    diagres.scan(torch.ones(1), torch.ones(2, 1))
    assert torch.tensor(1e-30) * 1e-10 > 0


def test_concurrent_callers():
    torch.set_num_threads(2)
    with ThreadPoolExecutor(4) as pool:
        results = list(
            pool.map(lambda k: cpu.scan(LONG[0], k * LONG[1], LONG[2], None, 6, False), range(8))
        )
    for k, result in enumerate(results):
        assert_near(result, k * results[1], 1e-5)


class Scans(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        torch.get_num_threads = lambda: 2  # in the worker only: the parent's pool died in the fork
        return cpu.scan(*LONG, False)[0, -1].clone()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_loader_workers():
    torch.set_num_threads(2)
    expected = cpu.scan(*LONG, False)[0, -1]
    loader = torch.utils.data.DataLoader(
        Scans(), 2, num_workers=1, multiprocessing_context="fork", timeout=60
    )
    assert torch.equal(next(iter(loader)), expected.expand(2, -1))


def test_callers_tensors_stay_resizable():
    reservoir, x, state = diagres.DiagonalReservoir(3, 8), torch.randn(2, 5, 3), torch.randn(2, 8)
    cascade = diagres.CascadeReservoir(3, 8)
    reservoir(x, state), reservoir.step(x[:, 0], state), cascade(x)
    diagres.ESN(reservoir, 3).fit(x, x).predict(x)
    for tensor in (x, state, *reservoir.parameters(), *cascade.parameters()):
        assert tensor.untyped_storage().resizable()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "width"), [(1, 1), (333, 15), (700, 32), (1201, 205)])
def test_both_gram_products_match_numpy(rows, width, dtype, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    x, y, shift = noise(rows, width).to(dtype), noise(rows, 3, seed=1), noise(width + 3)
    design = np.c_[np.c_[x.double(), y] - shift.numpy(), np.ones(rows)]
    for in_kernel in (False, True):
        monkeypatch.setattr(gram, "_kernel_suits", lambda *_, answer=in_kernel: answer)
        assert_near(gram.shifted_gram([x, y], shift), design.T @ design, 1e-14)


def test_memory_is_reused_only_when_no_view_of_it_is_left():
    diagres.release_memory()
    first = cpu.scan(*LONG, False)
    address, view, expected = first.data_ptr(), first[0, -1], first[0, -1].clone()
    del first
    assert cpu.scan(*LONG, True).data_ptr() != address
    assert torch.equal(view, expected)
    del view
    assert len(resources._spare) == 2
    assert cpu.scan(*LONG, True).data_ptr() == address
    diagres.release_memory()
    assert not resources._spare


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_thread_of_the_pool_reaches_the_caller(failing, monkeypatch):
    monkeypatch.setattr(threads, "_is_forked", True)
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda team: 1 / (team[0] - failing), 2)


def test_the_kernels_hold_with_another_processors_vectors():
    assert run_python("-m", "tests.kernels.other_width").returncode == 0
