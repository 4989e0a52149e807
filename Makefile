# The newest Python gets the newest JAX, and only the oldest has wheels of the lowest versions that are allowed.
PYTHON ?= $(shell .ci/python 3.13 3.12 3.11 2> /dev/null || echo python3)
OLDEST_PYTHON ?= $(shell .ci/python 3.11 2> /dev/null)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick test test-all lint mypy types pytest test-lowest docs

demo: $(VENV)/installed
	$(BIN)/python experiments/demo.py

# The layers below the samplers, and one pass through each estimator's usual cases.
QUICK := tests/kernels tests/densities tests/problem tests/io tests/storage tests/test_layers.py \
	tests/test_released_interface.py tests/results/test_intervals.py tests/inputs/test_inputs.py \
	tests/driver/test_driver.py tests/methods/test_auto.py tests/methods/test_sampling.py \
	tests/methods/test_form.py tests/methods/test_active_learning.py tests/cli
# What depends most on the versions of JAX, NumPy and SciPy.
LOWEST := tests/kernels tests/compilation tests/problem tests/io tests/storage tests/test_released_interface.py \
	tests/driver/test_driver.py
TESTS ?= -m "not slow"

quick:
	$(MAKE) --no-print-directory pytest TESTS='$(QUICK) -m "not slow"'

test:
	$(MAKE) --no-print-directory --jobs 2 lint types pytest
	$(MAKE) --no-print-directory test-lowest TESTS='$(LOWEST) -m "not slow"'

test-all:
	$(MAKE) --no-print-directory --jobs 2 lint types pytest docs TESTS=

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

# The workers fill the cores already, so idle BLAS threads would only spin in their way.
# Dozens of child processes import JAX, so the first must be allowed to leave its bytecode for the others.
pytest: $(VENV)/installed-test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadgroup $(TESTS)

# Every dependency at the lowest version that pyproject.toml allows.
WITH_LOWEST = PYTHON=$(OLDEST_PYTHON) VENV=build/lowest PIP_OPTIONS="--constraint build/lowest.txt"

build/lowest.txt: pyproject.toml
	mkdir -p build
	grep -oE '"[a-z_]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $@

test-lowest: build/lowest.txt
ifeq ($(OLDEST_PYTHON),)
	@echo "The tests with the lowest versions need Python 3.11, which was not found." && test -z "$(CI)"
else
	$(MAKE) --no-print-directory pytest $(WITH_LOWEST)
endif

# Against the lowest versions, whose type hints do not change. Those of the newest NumPy take ten times as long.
types: build/lowest.txt
ifeq ($(OLDEST_PYTHON),)
	@echo "The type check needs Python 3.11, which was not found." && test -z "$(CI)"
else
	$(MAKE) --no-print-directory mypy $(WITH_LOWEST)
endif

mypy: $(VENV)/installed-test
	$(BIN)/mypy

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(PIP_OPTIONS) --editable ".[test]"
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: $(VENV)/installed-test
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[docs]"
	touch $@
