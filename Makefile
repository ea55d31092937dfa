PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NODE_BIN := $(VENV)/node/node_modules/.bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo demo-weak test test-slow test-pytorch test-gpu test-versions test-colab lint results accurate few_labels strokes asking verifying outlines boxes rasters volumes shipping calibration ablation validation paper paper_backbones benchmarks

demo: $(VENV)/.runtime
	$(BIN)/jcseg train --config configs/demo.yaml --set overwrite=true

demo-weak: $(VENV)/.runtime
	$(BIN)/jcseg train --config configs/demo_weak.yaml --set overwrite=true

test: $(VENV)/.dev
	$(PYTEST) --ignore tests/pytorch --ignore tests/installing -m "not slow"

# Several hosts and devices, notebooks, subprocesses, long searches, most runs that train anew, and
# the painter in Chromium, which must be installed.
test-slow: $(VENV)/.dev $(VENV)/.node
	$(PYTEST) --ignore tests/pytorch --ignore tests/installing -m slow

# Apart, because PyTorch brings gigabytes of CUDA on most Linux systems. Unlike in the other
# tests, XLA emits the networks' loops as it does for users.
test-pytorch: $(VENV)/.pytorch
	XLA_FLAGS=--xla_backend_optimization_level=1 $(PYTEST) tests/pytorch

# It installs nothing, since the right JAX depends on the machine. ARGS=--rehearse needs no GPU.
test-gpu:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m tests.gpu.check $(ARGS)

# These two download packages into environments of their own, with Python 3.11 and 3.13.
test-versions test-colab: test-%: $(VENV)/.installing
	$(BIN)/pytest -q tests/installing/test_$*.py

lint: $(VENV)/.dev $(VENV)/.node
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(NODE_BIN)/biome ci --error-on-warnings
	$(NODE_BIN)/tsc

# DATA is a folder that holds siftflow/, camvid/, aerial/ and cracks/, and for `strokes`,
# `asking` and `verifying` also nuclei/, neurons/ and strokes/. For `rasters`, it holds landsat/, for
# `volumes`, hearts/ and neurons/, and for `shipping`, camvid/ and nuclei/. `outlines` needs those
# two and aerial/, and `boxes` nuclei/.
DATA ?= data

results accurate few_labels strokes asking verifying outlines boxes rasters volumes shipping calibration ablation validation paper paper_backbones: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.pages.$@ $(DATA)

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.pages.performance $(DATA)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Node serves only to check the painter's page, which runs as it is written, and an exported model.
$(VENV)/.node: Makefile | $(BIN)/python
	npm install --silent --no-save --no-package-lock --prefix $(VENV)/node \
		@biomejs/biome@2.6.11 typescript@7.1.2 onnxruntime-web@1.31.1
	touch $@

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.pytorch $(VENV)/.installing $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
