PYTHON ?= python3
BIN := .venv/bin
# Tests share out the cores, and MNE's own kernels take longer to compile than they save there.
FOR_TESTS := NUMBA_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MNE_USE_NUMBA=false

.PHONY: demo test lint docs lowest

demo: .venv/.product
	$(BIN)/quietfield demo

test: .venv/.dev
	$(FOR_TESTS) $(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build

lowest: .venv/.dev
	.ci/lowest

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q src
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ src .venv/lib
	touch $@ .venv/.product
