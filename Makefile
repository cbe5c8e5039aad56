PYTHON ?= python3
BIN := .venv/bin
ARGS ?= manifold=peaks

.PHONY: train test lint install install-benchmarks

train: install
	$(BIN)/python train.py $(ARGS)

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

install-benchmarks: install
	$(BIN)/pip install --quiet -c constraints.txt -e ".[benchmark]"

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[test]"
	touch $@
