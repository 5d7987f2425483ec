"""The manual and the docstrings: complete, and with examples that run."""

import doctest
import importlib
import inspect
import re

import pytest
import torch
from matplotlib import pyplot

import diagres
from tests.helpers import ROOT

SOURCES = [p for p in sorted((ROOT / "diagres").rglob("*.py")) if ">>>" in p.read_text("utf-8")]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PACKAGES = ["analysis", "baselines", "data", "estimators", "lightning"]
PROTOCOL = {"settings", "extra_repr", "get_extra_state", "set_extra_state"}


@pytest.fixture(autouse=True)
def _scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def public(module):
    found = {name: getattr(module, name) for name in module.__all__}
    is_error = lambda own: inspect.isclass(own) and issubclass(own, Exception)  # noqa: E731
    return {name: own for name, own in found.items() if callable(own) and not is_error(own)}


def unnamed_arguments(function):
    names = set(inspect.signature(function).parameters) - {"self", "cls"}
    return [n for n in names if not re.search(rf"^ +\**{n}:|``{n}\b", function.__doc__ or "", re.M)]


def test_docstrings_give_every_argument_the_result_and_an_example():
    everything = public(diagres) | {own.__name__: own for own in diagres.features.FEATURES.values()}
    for package in PACKAGES:
        everything |= public(getattr(diagres, package))
    faults = {}
    for name, own in everything.items():
        faults[name] = unnamed_arguments(own) + ([] if ">>>" in own.__doc__ else ["an example"])
        if inspect.isfunction(own) and own.__annotations__["return"] is not None:
            faults[name] += [] if "Returns:" in own.__doc__ else ["the result"]
        is_hooks = ".lightning." in own.__module__  # which Lightning documents
        for key, member in vars(own).items() if inspect.isclass(own) and not is_hooks else ():
            member = getattr(member, "__func__", member)
            is_own = getattr(member, "__qualname__", "") == f"{name}.{key}"  # and no alias
            if is_own and inspect.isfunction(member) and key[0] != "_" and key not in PROTOCOL:
                faults[f"{name}.{key}"] = unnamed_arguments(member)
    assert {name: own for name, own in faults.items() if own} == {}


def test_the_reference_covers_what_is_public():
    text = "".join(path.read_text("utf-8") for path in (ROOT / "docs/reference").iterdir())
    assert {*public(diagres), *PACKAGES} <= set(re.findall(r"::: diagres\.(\w+)\n", text))


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"diagres": diagres, "torch": torch})
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:::lightning", "ignore:::reservoirpy")
def test_code_blocks_run_and_links_resolve(page, tmp_path):
    text, namespace = page.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists(), target
    if page.parent.name == "tutorials":
        assert (tmp_path / f"{page.stem}.png").stat().st_size > 10_000
