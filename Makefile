PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint docs gallery bench

demo: $(VENV)/.with-samples
	$(BIN)/sparse-kf demo

test: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

quick: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

gallery: $(VENV)/.with-samples
	cd docs/img/gallery && for picture in *.png; do $(abspath $(BIN))/python $(CURDIR)/scripts/$${picture%.png}.py || exit; done

bench: $(VENV)/.with-bench
	$(BIN)/python scripts/benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
