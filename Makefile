PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test wheel site bench gpu-report

demo: .venv/installed-examples
	$(BIN)/python scripts/quickstart.py

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal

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
