"""What "auto" does when a compiler is missing or broken, and when a job is too small for one."""

import math
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
import torch

import diagres
from diagres import ESN, DiagonalReservoir, DiagresWarning
from diagres.ops import backends
from tests.helpers import DOUBLE, assert_near, noise, run_python

CPU = torch.device("cpu")
CARDS = [torch.device("cuda", index) for index in range(2)]


@pytest.fixture
def untried():
    """Forget what was tried and said, before the test and after it."""
    caches = (backends._failure, backends._warn_once)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture
def launches(untried, monkeypatch):
    """A Triton whose launches fail on the second card. The trial's tensors stay on the CPU."""
    seen = []

    def ones(*shape, dtype, device):
        seen.append(device)
        return torch.zeros(shape, dtype=dtype)

    def scan(*_):
        if seen[-1] == CARDS[1]:
            raise subprocess.CalledProcessError(1, ["gcc", "cuda_utils.c"])

    monkeypatch.setattr(torch, "ones", ones)
    monkeypatch.setattr(backends, "_module", lambda _: SimpleNamespace(scan=scan))
    monkeypatch.setitem(sys.modules, "triton", SimpleNamespace())
    return seen


def test_triton_is_tried_once_on_each_device(launches):
    with pytest.warns(DiagresWarning, match="CalledProcessError.*gcc.*headers") as warned:
        chosen = [backends.choose("auto", card) for card in 3 * CARDS]
    assert chosen == 3 * ["triton", "torch"]
    assert len(warned) == 1
    assert launches == CARDS


def test_a_named_triton_raises(launches):
    assert backends.choose("triton", CARDS[0]) == "triton"
    with pytest.raises(ImportError, match=r"backend='triton' is not available.*gcc.*'auto'"):
        backends.choose("triton", CARDS[1])


def test_an_absent_triton_is_mentioned_once_for_all_cards(untried, monkeypatch):
    def absent(_):
        raise ModuleNotFoundError("No module named 'triton'")

    monkeypatch.setattr(backends, "_module", absent)
    with pytest.warns(DiagresWarning, match="No module named 'triton'") as warned:
        assert [backends.choose("auto", card) for card in CARDS] == ["torch", "torch"]
    assert len(warned) == 1


def test_a_full_card_does_not_condemn_triton(untried, monkeypatch):
    errors = [torch.OutOfMemoryError()]

    def trial(_):
        if errors:
            raise errors.pop()

    monkeypatch.setattr(backends, "_try_triton", trial)
    with pytest.raises(torch.OutOfMemoryError):
        backends.choose("auto", CARDS[0])
    assert backends.choose("auto", CARDS[0]) == "triton"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("sys.modules['numba'] = None", "import of numba halted"),
        ("numpy.__version__ = '1.2.0'", "Numba needs NumPy"),
        ("os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT is set"),
    ],
    ids=["absent", "broken", "disabled"],
)
def test_everything_works_without_numba(fault, cause):
    calls = "everything" if "None" in fault else "a_scan"  # the three share all but the trial
    code = f"import os, sys, numpy, torch\n{fault}\nfrom tests.ops import without_numba as w\n"
    output = run_python("-c", f"{code}w.warns_once_and_refuses_by_name(w.{calls})").stdout
    assert output.count(cause) == 2


def test_small_jobs_and_the_torch_backend_never_import_numba():
    code = "from tests.ops import without_numba as w; w.small_jobs(); w.models('torch')\n"
    code += "import sys; print('numba' in sys.modules)"
    assert run_python("-W", "error", "-c", code).stdout.strip() == "False"


def test_the_trial_compiles_nothing(untried):
    from numba.core import event

    with event.install_recorder("numba:compile") as recorder:
        assert backends.choose("auto", CPU) == "cpu"
    assert not recorder.buffer


def test_a_job_decides_for_all_inside_it_and_only_on_its_thread():
    elsewhere = []
    with backends.job(backends.SMALL_JOB), backends.job(math.inf):
        assert backends.choose("auto", CPU) == "torch"
        assert backends.choose("cpu", CPU) == "cpu"
        thread = threading.Thread(target=lambda: elsewhere.append(backends.choose("auto", CPU)))
        thread.start()
        thread.join()
    with backends.job(backends.SMALL_JOB + 1), backends.job(0):
        assert backends.choose("auto", CPU) == "cpu"
    assert elsewhere == ["cpu"]


def test_only_the_size_of_a_call_decides_its_path(monkeypatch):
    taken = set()
    choose = backends.choose

    def recording(*arguments):
        taken.add(chosen := choose(*arguments))
        return chosen

    def paths(call, *arguments):
        taken.clear()
        call(*arguments)
        return set(taken)

    monkeypatch.setattr(backends, "choose", recording)
    x = diagres.data.mso(backends.SMALL_JOB // 50 + 2, 2)
    model = ESN(DiagonalReservoir(1, 50, seed=0, **DOUBLE), 1, alpha=1e-6)
    for _ in range(2):  # the second time, the kernels are loaded
        assert paths(model.fit, x[:-2], x[1:-1], 200) == {"torch"}
        assert paths(model.predict, x[:-2]) == {"torch"}
        assert paths(model.generate, x[:300], 1000) == {"torch"}
        assert paths(model.fit, x[:-1], x[1:], 200) == {"cpu"}
        assert paths(model.generate, x[:300], 1001) == {"cpu"}
    assert paths(model.predict, x[:5], torch.zeros(50, **DOUBLE)) == {"cpu"}
    assert paths(model.reservoir, x[:5]) == {"cpu"}
    assert paths(model.step, x[0]) == {"cpu"}


@pytest.mark.filterwarnings("ignore::diagres.DiagresWarning")  # the data is noise
@pytest.mark.parametrize("features", [None, "mixed"])
@pytest.mark.parametrize("bias", [False, True])
def test_a_small_job_continues_ragged_prefixes_as_plain_steps_do(features, bias):
    x = noise(60, 2)
    model = ESN(DiagonalReservoir(2, 21, bias=bias, seed=0, **DOUBLE), 2, features, alpha=10.0)
    model.fit(x[:-1], x[1:])
    prefixes = [x[:40], x[5:6], x[10:17]]
    found = model.generate(prefixes, 3)
    model.reservoir.backend = "torch"
    for prefix, future in zip(prefixes, found, strict=True):
        state = None
        for input_t in prefix:
            output, state = model.step(input_t, state)
        for value in future:
            assert_near(value, output, 1e-11)
            output, state = model.step(output, state)
    assert model.generate(x[:1], 0).shape == (0, 2)
