# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench bench-all notebooks docs

demo: $(VENV)/with-core
	$(BIN)/python -m evojax_pop

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(BIN)/python -m bench.speed

bench-all: $(VENV)/with-bench
	$(BIN)/python -m bench.speed --save
	$(BIN)/python -m bench.speed --save --shapes large --algorithms DE PSO GA CMAES
	for name in scaling ga solve overheads efficiency constrained choosing communication; do \
		$(BIN)/python -m bench.$$name || exit 1; done
	$(BIN)/python -m bench.coco evojax_pop pycma-bipop --dimensions 5 10 20 --save
	$(BIN)/python -m bench.coco scipy-de minionpy-lshade evosax-cma --save
	$(BIN)/python -m bench.figures

notebooks: $(VENV)/with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout=900 $(NOTEBOOK_FLAGS) notebooks/*.ipynb

docs: $(VENV)/with-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter core,$*),,[$*])"
	touch $@
