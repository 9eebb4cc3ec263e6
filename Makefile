PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-others lint

demo: .venv/.demo
	$(BIN)/python examples/demo.py

test: .venv/.dev lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

# Against other people's libraries and runtimes, which would burden the main environment.
test-others: .venv-others/.ready
	OMP_NUM_THREADS=1 .venv-others/bin/python -m pytest -n 2 --dist worksteal tests/others/test_*.py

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
