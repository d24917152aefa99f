PYTHON ?= python3
BIN := .venv/bin

.PHONY: run install test lint bench

run: install
	$(BIN)/ringwatch run --demo

install: .venv/.has-base

# Kernels have no bounds checks in production, so their tests run a second time with them.
# The emulated GPU goes there too: it fills every core, which would starve the daemon's low-priority work.
test: .venv/.has-test
	$(BIN)/ringwatch compile
	$(BIN)/pytest -n 2 --dist worksteal --ignore tests/gpu
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n 2 --dist loadfile tests/detectors tests/gpu

lint: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ .venv/.has-base
