# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadgroup $(PYTEST_FLAGS)
TESTS ?= not slow
NOTEBOOKS ?= notebooks/*.ipynb
OLDEST := $(VENV)/oldest
NEWEST = VENV=.venv-newest PYTHON="$$(.ci/newest-python)"
# CUDA's plugin can be a release behind JAX, and must not hold back the JAX of the tests.
CENSUS = VENV=.venv-census PYTHON="$$(.ci/newest-python)"

# Compiling JAX's own source would cost each process that a test starts several seconds.
export PYTHONPYCACHEPREFIX := $(abspath $(VENV))/bytecode
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-oldest check-release test-newest-environment lint bench bench-peers bench-all check-gpu bench-gpu census count-kernels notebooks docs

demo: $(VENV)/with-core
	$(BIN)/python -m evojax_pop

test: $(VENV)/with-test
	$(PYTEST) -m "$(TESTS)"

# Every test, with the newest JAX. Flax's NNX does not import there, so `test-oldest` has those.
test-all:
	FULL_XLA=1 $(MAKE) test $(NEWEST) TESTS="not nnx"

test-oldest: $(VENV)/with-test $(OLDEST)
	PYTHONPATH=$(abspath $(OLDEST)) $(MAKE) test TESTS="oldest or jaxprs or nnx"

# What a release needs beyond .ci/run.
check-release: census notebooks

test-newest-environment:
	$(MAKE) .venv-newest/with-test $(NEWEST)

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(BIN)/python -m bench.speed

bench-peers: $(VENV)/with-peers
	$(BIN)/python -m bench.speed.peers
	$(BIN)/python -m bench.speed.nsga2

# Counts the kernels of each step as XLA compiles it for a GPU, which need not be there.
census:
	$(MAKE) count-kernels $(CENSUS)

count-kernels: $(VENV)/with-census
	$(BIN)/python -m bench.gpu.census $(CENSUS_FLAGS)

# It installs nothing. A machine without a network can be given pure wheels in the folder `wheels`.
check-gpu:
	PYTHONPATH="$$(printf '%s:' $(abspath . $(wildcard wheels/*.whl)))$$PYTHONPATH" \
		$(PYTHON) -m bench.gpu.check $(PARTS) $(if $(SMALL),--small) $(CHECK_FLAGS)

# The same times, in an environment of its own, which keeps CUDA's gigabytes out of the usual one.
bench-gpu:
ifdef SMALL
	$(MAKE) $(VENV)/with-test
	$(MAKE) check-gpu PARTS=times PYTHON=$(BIN)/python
else
	@nvidia-smi -L 2>/dev/null | grep -q '^GPU' || { \
		echo 'There is no NVIDIA GPU here. `make bench-gpu SMALL=1` runs tiny sizes on the CPU.'; exit 1; }
	$(MAKE) .venv-gpu/with-gpu VENV=.venv-gpu PYTHON="$$(.ci/newest-python)"
	$(MAKE) check-gpu PARTS=times PYTHON=.venv-gpu/bin/python
endif

bench-all: $(VENV)/with-bench
	$(BIN)/python -m bench.speed --save
	$(BIN)/python -m bench.speed --save --shapes large --algorithms DE PSO GA CMAES
	for name in speed.latency speed.first_answers speed.peers speed.scaling speed.ga speed.solve speed.overheads speed.many_fits speed.pipelines \
		speed.limits speed.studies speed.executors speed.loaders speed.communication speed.models quality.digits quality.language_model \
		quality.policies quality.efficiency gpu.host_waits \
		quality.constrained quality.choosing default.discrete default.wrapped default.thresholds \
		default.constraints_first; do \
		$(BIN)/python -m bench.$$name || exit 1; done
	$(BIN)/python -m bench.speed.models --peers
	$(BIN)/python -m bench.quality.coco evojax_pop pycma-bipop --dimensions 5 10 20 --save
	$(BIN)/python -m bench.quality.coco scipy-de minionpy-lshade evosax-cma --save
	$(BIN)/python -m bench.quality.small_budgets evojax_pop pycma-lq scipy-slsqp
	$(BIN)/python -m bench.quality.noise evojax_pop large-cmaes lra-cma
	for name in quality.tuning tuning.schedules tuning.conditional tuning.network; do \
		$(BIN)/python -m bench.$$name || exit 1; done
	$(BIN)/python -m bench.tuning.early_stopping real --tuners tune random halving tpe-hyperband tpe-halving tpe-median
	$(BIN)/python -m bench.tuning.early_stopping misleading
	$(BIN)/python -m bench.quality.coco_constrained evojax_pop scipy-slsqp pycma-al
	$(BIN)/python -m bench.quality.rounds evojax_pop cmaes restarts
	$(BIN)/python -m bench.quality.cec2006 --differences
	$(BIN)/python -m bench.quality.fronts tuned re biobj constrained fresh --seeds 3
	$(BIN)/python -m bench.default.rugged evojax_pop ARRDE jSO LSRTDE
	$(BIN)/python -m bench.figures

notebooks: $(VENV)/with-notebooks
	ls $(NOTEBOOKS) | PATH="$(abspath $(BIN)):$$PATH" \
		xargs -n 1 -P 2 jupyter execute --timeout=900 $(NOTEBOOK_FLAGS)

docs: $(VENV)/with-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The oldest versions lie in a folder of their own, which goes ahead of the environment's.
$(OLDEST): .ci/oldest.txt | $(BIN)/python
	rm -rf $@
	$(BIN)/python -m pip install -q --no-compile --no-deps --target $@ -r $<

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile $(PIP_FLAGS) -e ".$(if $(filter core,$*),,[$*])"
	touch $@
