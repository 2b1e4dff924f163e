# Each target sets up what it needs in a virtual environment. Choose the interpreter with PYTHON.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal -q

.PHONY: demo test test-slow test-long lint docs notebooks calibrate benchmark

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable '.[test,$*]'
	@touch $@

# ArviZ 0 announces its next version on import, once a day.
demo: $(VENV)/.base
	$(BIN)/python -W ignore::FutureWarning:arviz examples/diabetes.py

test: $(VENV)/.test
	$(PYTEST) -m 'not slow and not long'

test-slow: $(VENV)/.test
	$(PYTEST) -m 'slow and not long' $(TESTS)

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -m long -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Runs the notebooks again, and saves their output unless NOTEBOOK_FLAGS is emptied.
NOTEBOOK_FLAGS ?= --inplace
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

calibrate: $(VENV)/.base
	$(BIN)/python -m pymc_moms.calibration

WORKLOADS ?= pima
benchmark: $(VENV)/.test
	$(BIN)/python -m benchmarks $(WORKLOADS)
