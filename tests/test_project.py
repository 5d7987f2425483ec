"""The project as a whole: its imports, its documents and its scripts."""

import ast
import doctest
import importlib
import json
import re
import sys

import pytest

import diagres
from scripts import mso_table, tune_spectrum
from tests.helpers import ROOT, run_python

# A part may import itself, and the parts on lower lines.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"lightning", "forecasting"},
    {"__init__"},
    {"analysis", "saving"},
    {"models"},
    {"readouts", "baselines"},
    {"features", "reservoirs", "data"},
    {"ops"},
    {"_modules"},
    {"_checks"},
]
SOURCES = sorted((ROOT / "diagres").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    depth = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    for path in SOURCES:
        own = path.relative_to(ROOT / "diagres").parts[0].removesuffix(".py")
        for package, *rest in imports(path):
            if package == "diagres":
                other = rest[0] if rest and rest[0] in depth else "__init__"
                assert other == own or depth[other] > depth[own], f"{path} imports {other}"
    for path in (ROOT / "kernels").rglob("*.py"):
        assert all(name[0] != "diagres" for name in imports(path)), path


def test_import_loads_no_heavy_package():
    heavy = {"numba", "triton", "lightning", "matplotlib", "pandas", "torch._dynamo"}
    code = f"import sys, diagres; print(sorted(set(sys.modules) & {heavy}))"
    assert run_python("-c", code).stdout.strip() == "[]"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        diagres.analysis.plot_memory([1.0])


@pytest.mark.parametrize(
    "path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=lambda p: p.stem
)
def test_docstring_examples(path):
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


def test_api_reference_names_everything_public():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    for package in ("", ".analysis", ".baselines", ".data", ".lightning"):
        for name in importlib.import_module(f"diagres{package}").__all__:
            assert re.search(rf"\b{name}\b", text), name


def test_demo(tmp_path):
    output = run_python("scripts/quickstart.py", "--output", tmp_path).stdout
    errors = dict(re.findall(r"(diagonal|dense) +([\d.]+)", output))
    assert float(errors["diagonal"]) <= 0.06
    assert float(errors["dense"]) <= 0.07
    assert (tmp_path / "laser.png").stat().st_size > 10_000


def test_tuning_the_spectrum_lowers_the_error_tenfold():
    before, after = tune_spectrum.tune()
    assert after < before / 10


@pytest.mark.parametrize(("protocol", "limit"), [("paper", 1e-5), ("wide", 1e-9)])
def test_mso12(protocol, limit):
    assert mso_table.search_errors(("golden", 0), protocol, range(12, 13))[0] < limit


def test_throughput_benchmark_reports_or_skips_each_row(tmp_path):
    shapes = ["--shape", 2, 50, 8, "--shape", 10**4, 10**6, 10**3]
    run_python("benchmarks/throughput.py", "--device", "cpu", *shapes, "--output", tmp_path)
    rows = json.loads((tmp_path / "throughput_cpu.json").read_text())["results"]
    for row in rows:
        if row["shape"][0] > 2:
            assert "would need" in row["skipped"]
        elif row["name"] in ("diagres", "torch backend", "dense", "nn.RNN"):
            assert row["steps_per_second"] > 0
    assert {path.suffix for path in tmp_path.iterdir()} == {".md", ".json", ".png"}
