PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n $(JOBS) --dist loadfile --no-loadscope-reorder
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable
LOWEST := .venv/lowest
# Between them, these use every library that the project declares.
QUICK := tests/cohort/test_sources.py tests/flows/test_libraries.py tests/flows/test_outages.py \
	tests/flows/test_services.py::test_cohort_and_store_on_s3 tests/flows/test_limits.py \
	tests/cohort/test_formulas.py tests/cohort/test_files.py tests/hazards/test_kernel_cache.py \
	tests/tables/test_tables.py::test_text_stays_text tests/tables/test_figures.py

.PHONY: example test test-slow test-all notebooks lowest lint bench

example: .venv/installed
	$(BIN)/riskset run configs/example.yaml

test: .venv/developing
	$(PYTEST) -m "not slow"

test-slow: .venv/developing
	$(PYTEST) -m slow

test-all: test test-slow

notebooks: example
	$(BIN)/pip install --quiet nbclient ipykernel
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

# A second environment, with the oldest release of each library that pyproject.toml allows.
lowest: .venv/developing
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test]"
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/numba $(LOWEST)/bin/pytest -q -n $(JOBS) --dist loadfile $(QUICK)

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src/riskset
	$(BIN)/lint-imports

bench: .venv/developing
	$(BIN)/python benchmarks/run.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/developing: .venv/installed
	$(INSTALL) ".[dev]"
	touch $@
