"""Imports point one way, and the source keeps its types."""

import ast
import graphlib
import re

from tests.helpers import ROOT, run_python

# A part may import itself, and the parts on lower lines.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"lightning", "estimators", "_warm"},
    {"__init__"},
    {"_compat"},
    {"_released"},
    {"analysis", "saving"},
    {"forecasting"},
    {"models"},
    {"_engine", "layers"},
    {"features", "baselines"},
    {"readouts", "reservoirs", "data"},
    {"ops"},
    {"_modules"},
    {"_arrays", "_cache", "_checks", "_files", "_precision"},
    {"_types", "_warnings"},
]
FILES = {
    ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"): path
    for base, package in [(ROOT, "diagres"), (ROOT / "kernels", "diagres_kernels")]
    for path in (base / package).rglob("*.py")
}


def imported_by(module):
    """The project's modules that a module imports anywhere: in functions and for types too."""
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            members = {f"{node.module}.{alias.name}" for alias in node.names}
            names |= {name if name in FILES else node.module for name in members}
    return {name for name in names if name.startswith("diagres")}


def test_imports_point_down_the_layers():
    depth = {part: level for level, parts in enumerate(LAYERS) for part in parts}

    def part(module):
        package, *rest = module.split(".")
        return "kernels" if package != "diagres" else rest[0] if rest else "__init__"

    depth["kernels"] = len(LAYERS)
    for module in FILES:
        for other in imported_by(module):
            assert other in FILES, f"{module} imports {other}, which is only an alias"
            own, used = part(module), part(other)
            assert used == own or depth[used] > depth[own], f"{module} imports {other}"


def test_no_files_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({name: imported_by(name) for name in FILES}).static_order()
    assert set(order) == set(FILES)  # a circle raises CycleError, which names it


def test_import_loads_no_heavy_package():
    heavy = {"numba", "triton", "lightning", "matplotlib", "pandas", "sklearn", "torch._dynamo"}
    code = f"import sys, diagres; print(sorted(set(sys.modules) & {heavy}))"
    assert run_python("-c", code).stdout.strip() == "[]"


def test_any_is_rare():
    source = "".join(path.read_text("utf-8") for path in FILES.values())
    assert len(re.findall(r"\bAny\b", source)) <= source.count("\n") / 100
