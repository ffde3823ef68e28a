# Every target sets up what it needs. `make run ARGS="--matrix poisson3d:64" RANKS=2` passes flags on.
PYTHON ?= python3
VENV ?= .venv
RANKS ?= 8

BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS ?= 1
# Open MPI refuses more ranks than cores, and root, unless it is told. Other MPIs ignore these.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
MPIEXEC = env mpiexec

# The paper's matrices are downloaded, unless they lie here.
export PCG_MATRIX_DIR ?= $(abspath $(wildcard ../shared/matrices))
PAPER ?= runs/paper

.PHONY: run test test-petsc lint paper bench clean

run: $(VENV)/installed
	$(MPIEXEC) -n $(RANKS) "$(BIN)/python" -m pcg.drivers.run $(ARGS)

test: $(VENV)/installed-dev
	"$(BIN)/python" -m pytest $(ARGS)

# Debian's PETSc, on Open MPI and NumPy 1.26. .ci/run lists the packages.
PETSC_VENV ?= .venv-petsc
DEBIAN_PETSC = $(firstword $(wildcard /usr/lib/petscdir/petsc*/*-real))
test-petsc: $(PETSC_VENV)/installed
	PETSC_DIR=$(DEBIAN_PETSC) PYTHONPATH=$(DEBIAN_PETSC)/lib/python3/dist-packages PCG_TEST_MPIEXEC=mpiexec.openmpi \
	    $(PETSC_VENV)/bin/python -m pytest tests/test_petsc.py tests/test_overlap.py tests/test_signals.py $(ARGS)

$(PETSC_VENV)/installed: pyproject.toml setup.py $(wildcard pcg/kernels/c/*)
	/usr/bin/python3 -m venv $(PETSC_VENV)
	$(PETSC_VENV)/bin/python -m pip install --quiet --editable . "numpy<2" hypothesis pytest
	touch $@

lint: $(VENV)/installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

paper: $(VENV)/installed
	$(MPIEXEC) -n 2 "$(BIN)/python" drivers/paper.py $(PAPER)
	"$(BIN)/python" analysis/redraw.py $(PAPER)

# PETSc takes part if this Python has petsc4py; docs/performance.md says how to build it.
bench: $(VENV)/installed
	$(MPIEXEC) -n 2 "$(BIN)/python" drivers/benchmark.py $(ARGS)

clean:
	rm -rf $(VENV) $(PETSC_VENV) build *.egg-info pcg/kernels/*.so

# A machine's own MPI is used if mpi4py can start under it; otherwise MPICH comes as a wheel.
$(VENV)/installed: pyproject.toml setup.py $(wildcard pcg/kernels/c/*)
	test -x "$(BIN)/python" || $(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install --quiet --editable .
	$(MPIEXEC) -n 2 "$(BIN)/python" -c "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2" >/dev/null 2>&1 \
	    || "$(BIN)/python" -m pip install --quiet --editable ".[mpich]"
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	"$(BIN)/python" -m pip install --quiet --editable ".[dev]"
	touch $@
