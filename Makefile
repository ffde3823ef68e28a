# Every target sets up what it needs. `make run RANKS=2 ARGS="--matrix poisson3d:64"` passes flags on.
PYTHON ?= python3
RANKS ?= 8
PAPER ?= runs/paper

# For running: the machine's own MPI, if it has one.
VENV ?= .venv
# For testing: always MPICH, which must not shadow a cluster's MPI in the first.
DEV_VENV ?= .venv-dev
# For testing with the oldest libraries that pcg supports, and Debian's PETSc on Open MPI.
PETSC_VENV ?= .venv-petsc
# For testing with conda-forge's newest Python, SciPy, PETSc, FEniCSx and CHOLMOD, on MPICH. It needs micromamba.
NEWEST_ENV ?= .venv-newest
DEBIAN_PETSC = $(firstword $(wildcard /usr/lib/petscdir/petsc*/*-real))
WITH_DEBIAN_PETSC = PETSC_DIR=$(DEBIAN_PETSC) PYTHONPATH=$(DEBIAN_PETSC)/lib/python3/dist-packages

export OMP_NUM_THREADS ?= 1
# Where the paper's matrices lie. Without them a run downloads what it needs, and a test skips.
export PCG_MATRIX_DIR ?= $(abspath $(firstword $(wildcard ../shared/matrices matrices)))
# Open MPI refuses more ranks than cores, and root, unless it is told. Other MPIs ignore these.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1

MPIEXEC = PATH="$(abspath $(VENV))/bin:$$PATH" mpiexec
BUILD_FILES = pyproject.toml setup.py $(wildcard pcg/kernels/c/*)
INSTALL = -m pip install --quiet --editable
# Where Python may not write bytecode, every rank that a test starts would compile the package again.
COMPILE = -m compileall -q pcg tests
PYTEST = -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup
PETSC_TESTS = tests/interfaces/test_petsc*.py tests/preconditioners/test_cholesky.py tests/test_docs.py
# These depend on which MPI runs them, or on SciPy's version.
OLDEST_TESTS = tests/parallel/test_overlap.py tests/drivers/test_signals.py tests/drivers/test_launchers.py \
    tests/files/test_files.py
NEWEST_TESTS = tests/interfaces/test_fenicsx.py tests/interfaces/test_slepc.py

.PHONY: run test test-slow test-petsc test-newest matrices lint paper laboratory bench answers answers-hypre sequences loads threads clean

run: $(VENV)/installed
	$(MPIEXEC) -n $(RANKS) $(VENV)/bin/python -m pcg.drivers.run $(ARGS)

test: $(DEV_VENV)/installed
	$(DEV_VENV)/bin/python $(COMPILE)
	$(DEV_VENV)/bin/python $(PYTEST) -m "not slow" $(ARGS)

test-slow: $(DEV_VENV)/installed
	$(DEV_VENV)/bin/python $(COMPILE)
	$(DEV_VENV)/bin/python $(PYTEST) -m slow $(ARGS)

test-petsc: $(PETSC_VENV)/installed
	$(PETSC_VENV)/bin/python $(COMPILE)
	$(WITH_DEBIAN_PETSC) PCG_TEST_MPIEXEC=mpiexec.openmpi \
	    $(PETSC_VENV)/bin/python $(PYTEST) $(PETSC_TESTS) $(OLDEST_TESTS) $(ARGS)

test-newest: $(NEWEST_ENV)/installed
	$(NEWEST_ENV)/bin/python $(COMPILE)
	PATH="$(abspath $(NEWEST_ENV))/bin:$$PATH" python $(PYTEST) $(PETSC_TESTS) $(NEWEST_TESTS) $(ARGS)

matrices: $(DEV_VENV)/installed
	$(DEV_VENV)/bin/python drivers/fetch_matrices.py matrices

lint: $(DEV_VENV)/installed
	$(DEV_VENV)/bin/ruff check .
	$(DEV_VENV)/bin/ruff format --check .
	$(DEV_VENV)/bin/mypy
	$(DEV_VENV)/bin/lint-imports --no-logo

paper: $(VENV)/installed
	$(MPIEXEC) -n 2 $(VENV)/bin/python drivers/paper.py $(PAPER)
	$(VENV)/bin/python analysis/redraw.py $(PAPER)

laboratory: $(VENV)/installed
	$(VENV)/bin/python drivers/laboratory.py docs
	$(VENV)/bin/python drivers/mixed_precision.py docs

# PETSc takes part if the environment has petsc4py; docs/performance.md says how to build it.
bench: $(VENV)/bench-installed
	$(MPIEXEC) -n 2 $(VENV)/bin/python drivers/benchmark.py $(ARGS)

answers: $(VENV)/bench-installed
	$(MPIEXEC) -n 2 $(VENV)/bin/python drivers/answers.py $(ARGS)

sequences: $(VENV)/bench-installed
	$(MPIEXEC) -n 2 $(VENV)/bin/python drivers/sequences.py $(ARGS)

loads: $(VENV)/bench-installed
	$(MPIEXEC) -n 2 $(VENV)/bin/python drivers/loads.py $(ARGS)

threads: $(VENV)/bench-installed
	$(MPIEXEC) -n 2 $(VENV)/bin/python drivers/threads.py $(ARGS)

# Debian's PETSc has hypre.
answers-hypre: $(PETSC_VENV)/installed
	$(PETSC_VENV)/bin/python $(INSTALL) ".[bench]" "numpy<2"
	$(WITH_DEBIAN_PETSC) mpiexec.openmpi -n 2 $(PETSC_VENV)/bin/python drivers/answers.py $(ARGS) --contenders amg boomeramg

clean:
	rm -rf $(VENV) $(DEV_VENV) $(PETSC_VENV) $(NEWEST_ENV) build *.egg-info pcg/kernels/*.so

$(VENV)/installed: $(BUILD_FILES)
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python $(INSTALL) .
	$(MPIEXEC) -n 2 $(VENV)/bin/python -c "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2" >/dev/null 2>&1 \
	    || $(VENV)/bin/python $(INSTALL) ".[mpich]"
	touch $@

$(VENV)/bench-installed: $(VENV)/installed
	$(VENV)/bin/python $(INSTALL) ".[bench]"
	touch $@

$(DEV_VENV)/installed: $(BUILD_FILES)
	$(PYTHON) -m venv $(DEV_VENV)
	$(DEV_VENV)/bin/python $(INSTALL) ".[dev,mpich]"
	touch $@

$(PETSC_VENV)/installed: $(BUILD_FILES)
	/usr/bin/python3 -m venv $(PETSC_VENV)
	$(PETSC_VENV)/bin/python $(INSTALL) ".[test]" "numpy<2" "scipy==1.12.*"
	touch $@

$(NEWEST_ENV)/bin/python:
	micromamba create --yes --quiet --prefix $(abspath $(NEWEST_ENV)) --channel conda-forge \
	    python=3.13 fenics-dolfinx scikit-sparse mpich pip scipy h5py matplotlib-base

$(NEWEST_ENV)/installed: $(NEWEST_ENV)/bin/python $(BUILD_FILES)
	$(NEWEST_ENV)/bin/python $(INSTALL) ".[test]"
	touch $@
