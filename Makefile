PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo demo-weak test lint results validation paper benchmarks

demo: $(VENV)/.runtime
	$(BIN)/jcseg train --config configs/demo.yaml --set overwrite=true

demo-weak: $(VENV)/.runtime
	$(BIN)/jcseg train --config configs/demo_weak.yaml --set overwrite=true

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# DATA is a folder that holds siftflow/, camvid/, aerial/ and cracks/.
DATA ?= data

results validation paper: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.$@ $(DATA)

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.stages $(DATA)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
