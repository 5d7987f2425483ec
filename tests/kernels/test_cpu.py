import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import diagres
from diagres_kernels import cpu, portable
from diagres_kernels.cpu import kernels
from tests.helpers import assert_near

LONG = (torch.rand(16) * 0.7, torch.randn(1, 200_000, 1), torch.randn(1, 16), torch.randn(1, 16), 6)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("reverse", [False, True])
def test_one_long_sequence_uses_every_thread(threads, reverse, monkeypatch):
    sweep, barrier, seen = kernels.sweep, threading.Barrier(threads, timeout=30), set()

    def spy(*arguments):
        if isinstance(arguments[-1], kernels.Write):
            barrier.wait()
            seen.add(threading.get_ident())
        sweep(*arguments)

    monkeypatch.setattr(kernels, "sweep", spy)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert_near(cpu.scan(*LONG, reverse), portable.scan(*LONG, reverse), 1e-5)
    assert len(seen) == threads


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
