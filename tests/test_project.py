"""The project as a whole: its imports, its documents and its scripts."""

import ctypes
import doctest
import importlib
import inspect
import json
import os
import re
import sys
from types import SimpleNamespace

import pytest

import diagres
from scripts import mso_table, tune_spectrum
from tests.helpers import ROOT, run_python

SOURCES = sorted((ROOT / "diagres").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        diagres.analysis.plot_memory([1.0])


@pytest.mark.parametrize(
    "path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=lambda p: p.stem
)
def test_docstring_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:::lightning", "ignore:::reservoirpy")
def test_code_blocks_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists(), target


def test_api_reference_lists_exactly_what_is_public():
    rows = [
        line for line in (ROOT / "docs/api.md").read_text("utf-8").splitlines() if line[:2] == "| "
    ]
    first_cells = "".join(row.split("|")[1] for row in rows)
    modules = {name for name in diagres.__all__ if inspect.ismodule(getattr(diagres, name))}
    assert set(diagres.__all__) - modules <= set(re.findall(r"`(\w+)", first_cells))
    for package in ("analysis", "baselines", "data", "lightning"):
        cells = "".join(
            row.split("|")[2] for row in rows if row.startswith(f"| `diagres.{package}`")
        )
        public = importlib.import_module(f"diagres.{package}").__all__
        assert set(re.findall(r"`(\w+)`", cells)) == set(public)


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
