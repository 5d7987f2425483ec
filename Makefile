PYTHON ?= python3
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
OLDEST := .venv-oldest/$(SCRIPTS)
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test test-oldest wheel site bench gpu-report

demo: .venv/installed-examples
	$(BIN)/python scripts/quickstart.py

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# Every lower bound, in an environment of its own. The oldest NumPy needs Python 3.11 or 3.12.
test-oldest: .venv-oldest/installed
	$(OLDEST)/pytest --numprocesses 2 --dist worksteal

# The wheel goes outside the checkout, and borrows only its dependencies from .venv.
wheel: .venv/installed-dev
	$(BIN)/python scripts/check_wheel.py

site: .venv/installed-dev
	$(BIN)/mkdocs build --strict

bench: .venv/installed-bench
	$(BIN)/python benchmarks/speed.py

gpu-report: .venv/installed-dev
	$(BIN)/python -m benchmarks.gpu.report

.venv/installed-%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable ".[$*]"
	touch $@

.venv-oldest/installed: pyproject.toml constraints-oldest.txt
	test -x $(OLDEST)/pip || $(PYTHON) -m venv .venv-oldest
	$(OLDEST)/pip install --quiet --constraint constraints-oldest.txt --editable ".[dev]"
	touch $@
