PYTHON ?= python3
BIN := .venv/bin
ARGS ?= manifold=peaks
DEVICE ?= cuda

.PHONY: train test pytest test-gpu lint install install-benchmarks

train: install
	$(BIN)/python train.py $(ARGS)

# The checks and the tests together, as mypy alone would leave a core idle.
test: install
	$(MAKE) --no-print-directory -j 2 lint pytest

pytest: install
	$(BIN)/pytest -n 2 --dist worksteal

test-gpu: install
	$(BIN)/pytest -k gpu
	$(BIN)/python -m scripts.devices --device $(DEVICE)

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
