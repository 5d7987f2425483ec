"""The project as a whole: its extras, its scripts and its benchmarks."""

import ctypes
import json
import os
import re
import sys
from types import SimpleNamespace

import pytest
import torch

import diagres
from scripts import quickstart, tune_spectrum
from scripts.papers import mso_table
from tests.helpers import run_python


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        diagres.analysis.plot_memory([1.0])


def test_the_memory_guard_asks_windows(monkeypatch):
    def status(buffer):
        assert buffer[0] == 64
        buffer[1] = 2 * 10**9
        return 1

    monkeypatch.delattr(os, "sysconf")
    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    with pytest.raises(diagres.TooLargeError, match=r"there are 2\.0 GB"):
        diagres.DenseReservoir(1, 10**6)


def test_demo(tmp_path):
    output = run_python("scripts/quickstart.py", "--output", tmp_path).stdout
    errors = dict(re.findall(r"(diagonal|dense) +([\d.]+)", output))
    assert float(errors["diagonal"]) <= 0.06
    assert float(errors["dense"]) <= 0.07
    assert (tmp_path / "laser.png").stat().st_size > 10_000


def test_the_demo_keeps_compilation_out_of_its_times(monkeypatch):
    """On a pretend clock a call takes 1 s, and 100 s more the first time that it meets a size."""
    calls = []

    def call(name, inputs):
        calls.append((name, len(inputs)))
        return inputs

    model = SimpleNamespace(
        fit=lambda inputs, *_, **__: call("fit", inputs),
        predict=lambda inputs: call("predict", inputs),
    )
    monkeypatch.setattr(quickstart, "perf_counter", lambda: len(calls) + 100 * len(set(calls)))
    series = torch.zeros(10_000, 1)
    result = quickstart.measure(model, series, series)
    assert result.warm_seconds == 2
    assert result.start_up_seconds == 200


def test_tuning_the_spectrum_lowers_the_error_tenfold():
    before, after = tune_spectrum.tune()
    assert after < before / 10


@pytest.mark.parametrize(("protocol", "limit"), [("paper", 2e-6), ("wide", 2e-10)])
def test_mso12(protocol, limit):
    assert mso_table.search_errors(("golden", 0), protocol, range(12, 13))[0] < limit


def test_throughput_benchmark_reports_or_skips_each_row(tmp_path):
    shapes = ["--shape", 2, 50, 8, "--shape", 10**4, 10**6, 10**3]
    run_python("benchmarks/throughput.py", "--device", "cpu", *shapes, "--output", tmp_path)
    rows = json.loads((tmp_path / "throughput_cpu.json").read_text())["results"]
    for row in rows:
        if row["shape"][0] > 2:
            assert "would need" in row["skipped"]
        elif row["name"] in ("diagres", "torch backend", "nn.RNN", "ReservoirLayer", "nn.GRU"):
            assert row["steps_per_second"] > 0
    assert any(row["name"] == "mixed" and "skipped" not in row for row in rows)
    assert "ELEMENTS_PER_THREAD: best" in (tmp_path / "throughput_cpu.md").read_text("utf-8")
    assert {path.suffix for path in tmp_path.iterdir()} == {".md", ".json", ".png"}
