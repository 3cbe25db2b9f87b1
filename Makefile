PYTHON ?= python3
COLAB_PYTHON ?= python3.13
OLDEST_PYTHON ?= python3.12
VENV ?= .venv
BIN := $(VENV)/bin
# Colab's versions in October 2026.
COLAB := tensorflow==2.21.0 keras==3.13.2 numpy==2.1.3 pandas==2.2.3
# Those of the oldest runtime that Colab lets you pin, which are the package's lower bounds.
OLDEST := tensorflow==2.19.0 keras==3.10.0 numpy==2.0.2 pandas==2.2.2 jax==0.5.3

export TF_CPP_MIN_LOG_LEVEL ?= 3

.PHONY: demo test test-layers test-slow test-colab test-oldest notebooks lint docs

# TensorFlow announces oneDNN at any log level, so the only way to a quiet start is to do without.
demo: export TF_ENABLE_ONEDNN_OPTS = 0
demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/forecast_weather.py

# Two test processes with one thread each get through more than they do sharing both cores.
test test-layers test-slow: export TF_NUM_INTRAOP_THREADS = 1
test test-layers test-slow: export OPENBLAS_NUM_THREADS = 1
# The tests' models are tiny, so optimizing their code costs more than it saves.
test test-layers: export TF_ENABLE_ONEDNN_OPTS = 0
test test-layers: export XLA_FLAGS = --xla_backend_optimization_level=0
test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The layers, the model, windows, explanations and HyperDARNN, without the forecaster.
test-layers: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal tests/layers tests/windows \
		$(patsubst %,tests/test_%.py,model attribution explanation plots hypermodel)

# Clean installs, several devices or processes, other backends, long fits and the examples.
test-slow: $(VENV)/.slow
	$(BIN)/python -m pytest -m slow -n 2 --dist worksteal

test-colab:
	$(MAKE) test PYTHON=$(COLAB_PYTHON) VENV=.venv-colab PINS="$(COLAB)"

test-oldest:
	$(MAKE) test PYTHON=$(OLDEST_PYTHON) VENV=.venv-oldest PINS="$(OLDEST)"

# The paper's notebook would otherwise download its data.
NOTEBOOKS := $(filter-out $(if $(KERAS_DARNN_DATA),,%/paper.ipynb),$(wildcard examples/notebooks/*.ipynb))
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --timeout 600 $(NOTEBOOKS)

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env docs docs/_build

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[tensorflow,plot]"
	touch $@

$(VENV)/.dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[dev]" $(PINS)
	touch $@

$(VENV)/.slow: $(VENV)/.dev
	$(BIN)/python -m pip install --editable ".[benchmark]" torch==2.13.0
	touch $@
