PYTHON ?= python3
BIN := .venv/bin
ARGS ?= manifold=peaks
DEVICE ?= cuda

.PHONY: docs train test test-slow pytest test-lowest check-pythons test-gpu lint install install-benchmarks

train: install
	$(BIN)/python train.py $(ARGS)

# The checks and the quick tier together, as mypy alone would leave a core idle.
test: install
	$(MAKE) --no-print-directory -j 2 lint pytest

# The allocator keeps freed memory, or a tenth of the time goes to asking for it again.
pytest test-slow: export GLIBC_TUNABLES := glibc.malloc.trim_threshold=1073741824:glibc.malloc.mmap_threshold=33554432:glibc.malloc.hugetlb=1
pytest: install
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# Real processes, installs, long training, and every query as each kind of model's first call.
test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# Both tiers again, on the oldest release of each dependency that pyproject.toml allows.
test-lowest:
	test -x .venv-lowest/bin/pip || $(PYTHON) -m venv .venv-lowest
	sed -E 's/\[[a-z,]+\]>=/>=/g' pyproject.toml | grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' \
		| sed 's/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install -c .venv-lowest/lowest.txt -e ".[test]"
	.venv-lowest/bin/pytest -n 2 --dist worksteal

# That the dependencies resolve, and the source type-checks, on the other allowed Pythons.
check-pythons: install
	$(BIN)/pip install --quiet uv
	for version in 3.12 3.13; do \
		$(BIN)/uv pip compile --quiet --all-extras --python-version $$version pyproject.toml \
			> /dev/null && $(BIN)/mypy --python-version $$version || exit 1; \
	done

test-gpu: install
	$(BIN)/pytest --device $(DEVICE) -m "not slow"
	$(BIN)/python -m scripts.benchmarks.devices --device $(DEVICE)

# A warning, such as that of a broken link, is an error.
docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going docs build/docs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

install-benchmarks: install
	$(BIN)/pip install --quiet -c constraints.txt -e ".[benchmark,robot]"

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[test,docs]"
	$(BIN)/python -m compileall -q manifold_eikonal
	touch $@
