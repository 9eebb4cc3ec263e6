PYTHON ?= python3
BIN := .venv/bin
MINUTES ?= 20
WORKERS ?= 2

.PHONY: demo test test-others test-gpu attack lint docs

demo: .venv/.demo
	$(BIN)/python examples/demo.py

test: .venv/.dev lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal -m "not gpu"

# Against other people's libraries and runtimes, which would burden the main environment.
test-others: .venv-others/.ready
	OMP_NUM_THREADS=1 .venv-others/bin/python -m pytest -n 2 --dist worksteal tests/others/test_*.py

# The device tests on a real CUDA or MPS device. They skip without one.
test-gpu: .venv/.dev
	$(BIN)/python -m pytest -m gpu tests/training/test_devices.py

# The manual and the API reference, into site/. A warning is an error.
docs: .venv/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The tests that attack a proof, again and again on fresh seeds. It stops at the first failure.
attack: .venv/.dev
	end=$$(($$(date +%s) + 60 * $(MINUTES))); while [ $$(date +%s) -lt $$end ]; do \
	  PATCHPRO_FRESH_SEEDS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n $(WORKERS) -m attack || exit 1; \
	done

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[demo]"
	touch $@

# torchattacks pins a 2020 release of requests, which it does not need.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[dev]"
	$(BIN)/python -m pip install --no-deps "torchattacks>=3.5.1"
	touch $@

.venv-others/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-others
	.venv-others/bin/python -m pip install -e ".[others]"
	touch $@
