"""Other platforms, as far as Linux can imitate them, and the wait for the compiler."""

import io
import os
import re
import sys
import threading
import tomllib
from types import SimpleNamespace

import pytest
import torch

import diagres
from diagres import _checks, cli
from diagres._engine import blocks
from diagres_kernels.cpu import jit, notice
from tests.helpers import ROOT, run_python


def test_the_oldest_constraints_are_the_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    needs = project["dependencies"] + [
        n for name in extras if name != "bench" for n in extras[name]
    ]

    def versions(text, relation):
        found = re.findall(rf"^([\w-]+)(?:\[.*\])?{relation}([\d.]*\d)", text, re.MULTILINE)
        return {name: re.sub(r"(\.0)+$", "", version) for name, version in found}

    pinned = versions((ROOT / "constraints-oldest.txt").read_text("utf-8"), "==")
    assert "torch" in pinned
    assert pinned == versions("\n".join(needs), ">=")


def test_a_long_fit_needs_no_console(monkeypatch):
    monkeypatch.setattr(blocks, "PROGRESS_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", None)
    wave = torch.sin(0.2 * torch.arange(300))
    model = diagres.ESN(diagres.DiagonalReservoir(1, 20, seed=0), 1).fit(wave[:-1], wave[1:], 100)
    assert (model.predict(wave[:-1])[-1] - wave[-1]).abs() < 1e-2


def test_a_name_outside_the_code_page_loses_no_forecast(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.csv").write_text("Δt\n" + "".join(f"{i % 5}.5\n" for i in range(25)), "utf-8")
    log = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(log, "cp1252", write_through=True))
    for _ in range(2):  # the second run must know the table for its own, as the picture is not
        assert cli.main(["forecast", "x.csv", "--horizon", "3"]) == 0
        (tmp_path / "x_forecast.png").write_bytes(b"edited")
    assert rb"\u0394t" in log.getvalue()
    # Excel takes a file without this mark to be in the code page.
    assert (tmp_path / "x_forecast.csv").read_text("utf-8").startswith('\ufeff"step","Δt"')


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="Windows has no cgroups")
@pytest.mark.parametrize("limits", [("2000000000\n", None), ("max\n", "2000000000\n")])
def test_the_memory_guard_reads_both_kinds_of_cgroup(limits, monkeypatch, tmp_path):
    paths = [tmp_path / "version_2", tmp_path / "version_1"]
    for path, limit in zip(paths, limits, strict=True):
        if limit:
            path.write_text(limit)
    monkeypatch.setattr(_checks, "_CONTAINER_LIMITS", paths)
    with pytest.raises(diagres.TooLargeError, match=r"there are 2\.0 GB"):
        _checks.fits_in_memory("it", 3 * 10**9, "ask for less")


FORK_BEFORE_THE_KERNELS = """
import os, signal, torch, diagres
torch.set_num_threads(2)
x = torch.ones(8, 2000, 16)
torch.ones(1 << 22).sum()  # starts OpenMP's threads
if os.fork() == 0:
    signal.alarm(120)  # ends a child that hangs
    states = diagres.scan(torch.ones(16), x)
    os._exit(0 if states[-1, -1, -1] == 2000 else 1)
print(os.wait()[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_child_that_is_first_to_load_the_kernels_does_not_hang():
    assert run_python("-c", FORK_BEFORE_THE_KERNELS).stdout.strip() == "0"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_waits_add_up_to_one_notice_on_a_terminal(stream, monkeypatch):
    """On a pretend clock each compilation takes 0.75 s, and a timer fires if that outlasts it."""
    clock = SimpleNamespace(monotonic=lambda: 0.75 * len(shown))
    shown = []

    def timer(delay, function, arguments):
        return threading.Timer(0 if delay < 0.75 else 60, function, arguments)

    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(notice, "time", clock)
    monkeypatch.setattr(notice, "threading", SimpleNamespace(Timer=timer))
    listener = notice.Notice()
    listener.is_cached["kernel"] = True
    compilation = SimpleNamespace(data={"dispatcher": "kernel"})
    for _ in range(4):
        listener.on_start(compilation)
        if listener._timer and not listener._timer.interval:
            listener._timer.join()
        shown.append(sys.stderr.getvalue().count("later runs will not wait"))
        listener.on_end(compilation)
    assert shown == ([0, 0, 1, 1] if stream is Terminal else [0, 0, 0, 0])


def test_a_real_compilation_gives_the_notice(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(notice, "PATIENCE", 0)
    monkeypatch.setattr(notice.NOTICE, "_is_given", False)
    monkeypatch.setattr(notice.NOTICE, "is_cached", {})
    namespace = {}
    exec("def has_no_file(x): return x + 1", namespace)  # and so no cache
    assert jit.kernel(namespace["has_no_file"])(1) == 2
    assert "set NUMBA_CACHE_DIR" in sys.stderr.getvalue()
    assert cli.main(["warm"]) == 2
    assert "error: no folder can keep the kernels" in sys.stderr.getvalue()


AFTER_WARMING = """
import torch, diagres
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    for kind in (diagres.GatedRNN, diagres.ReservoirRNN):
        layer = kind(5, 70, num_layers=2, batch_first=True, bidirectional=True)
        layer(torch.randn(3, 50, 5))[0].sum().backward()
        with torch.no_grad():
            layer(torch.randn(1, 1, 5))
print(len(recorder.buffer))
"""


def test_after_warming_another_process_compiles_nothing(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    run_python("-m", "diagres", "warm", "rnn", "--dtype", "float32", **cache)
    assert run_python("-c", AFTER_WARMING, **cache).stdout.strip() == "0"
