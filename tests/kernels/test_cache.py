"""The cache of compiled kernels, on a copy of the package with a kernel that compiles quickly."""

import shutil
import sys

import pytest

from tests.helpers import ROOT, run_python

PROBE = """
from diagres_kernels.cpu import jit, simd

@jit.kernel
def run(x):
    value = simd.load(x, 0, 0, 1)
    simd.store(x, 0, 0, 1, value + value)
"""
SCRIPT = """
import sys, numpy
{setup}
from diagres_kernels.cpu.probe import run
x = numpy.full((1, 1), 3, "{dtype}")
run(x)
print(x.item(), len(run.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "diagres_kernels/cpu"
    folder.mkdir(parents=True)
    for name in ("jit.py", "cache.py", "codegen.py", "half.py", "notice.py", "simd.py"):
        shutil.copy(ROOT / "kernels/diagres_kernels/cpu" / name, folder)
    for parent in (folder, folder.parent):
        (parent / "__init__.py").touch()
    for name in ("cells.py", "free_run.py"):
        (folder.parent / name).touch()
    (folder / "probe.py").write_text(PROBE)
    return folder


def run(package, setup="", dtype="f4", home=None):
    """Return the kernel's result, and whether it came from the cache."""
    home = str(home or package)
    places = {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": None}
    code = SCRIPT.format(setup=setup, dtype=dtype)
    value, hits = run_python("-B", "-c", code, cwd=package.parents[1], **places).stdout.split()
    return float(value), hits == "1"


def test_entries_are_reused_until_any_source_changes(package):
    assert [run(package), run(package)] == [(6, False), (6, True)]
    simd = package / "simd.py"
    simd.write_text(simd.read_text("utf-8").replace('add, "fadd"', 'add, "fmul"'), "utf-8")
    assert run(package) == (9, False)
    assert len(list(package.rglob("*.nbc"))) == 1


def test_a_damaged_or_misplaced_entry_is_compiled_again(package):
    run(package)
    (single,) = package.rglob("*.nbc")
    run(package, dtype="f8")
    (double,) = set(package.rglob("*.nbc")) - {single}
    for content in (single.read_bytes()[:500], double.read_bytes()):
        single.write_bytes(content)
        assert run(package) == (6, False)
    assert run(package) == (6, True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
def test_kernels_run_where_nothing_can_be_written(package):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))"
    assert run(package, limit) == (6, False)
    shutil.rmtree(package / "__pycache__")
    # Root may write anywhere, but nobody can make a directory where a file is.
    (blocked := package / "__pycache__").touch()
    assert run(package, home=blocked) == (6, False)


@pytest.mark.parametrize("name", ["FunctionCache", "Cache._load_overload", "Cache._index_key"])
def test_a_change_in_numba_costs_only_the_cache(package, name):
    assert run(package, f"import numba.core.ccallback, numba.core.caching as c; del c.{name}") == (
        6,
        False,
    )
