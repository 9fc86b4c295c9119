PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-lowest lint docs pages bench versions gpu-check

demo: $(VENV)/.data
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# The code that reads files and formulas leans hardest on its dependencies, so it is also tested on their oldest releases.
LOWEST_VENV ?= .venv-lowest
LOWEST_TESTS ?= tests/reading tests/design
test-lowest: $(LOWEST_VENV)/.lowest
	$(LOWEST_VENV)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(LOWEST_TESTS)

$(LOWEST_VENV)/.lowest: pyproject.toml .ci/lowest.py
	"$(PYTHON)" -m venv $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python .ci/lowest.py > $(LOWEST_VENV)/constraints.txt
	$(LOWEST_VENV)/bin/python -m pip install --quiet --constraint $(LOWEST_VENV)/constraints.txt --editable ".[dev]"
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

# Runs the manual's code, and writes what it prints into the pages.
pages: $(VENV)/.dev
	$(BIN)/python tests/pages.py $(ARGS)

versions: $(VENV)/.dev
	@$(BIN)/python -c "import jax, platform; print('Python', platform.python_version(), 'with jax', jax.__version__)"

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

# JAX's CUDA packages take 6 GB, so they get an environment of their own.
GPU_VENV ?= .venv-gpu
gpu-check: $(GPU_VENV)/.cuda
	$(GPU_VENV)/bin/python benchmarks/gpu_check.py $(ARGS)

$(GPU_VENV)/.cuda: pyproject.toml
	"$(PYTHON)" -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable . "jax[cuda12]==0.10.2"
	touch $@

$(BIN)/python:
	"$(PYTHON)" -m venv $(VENV)

# One marker file for each installed extra.
$(VENV)/.data $(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
