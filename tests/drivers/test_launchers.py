"""`make test` runs these under MPICH, and `make test-petsc` under Open MPI. tests/installation has those for Slurm."""

import json
import os
import sys
from pathlib import Path

import pytest
from processes import MPIEXEC, ROOT, execute
from support import as_object, assert_refused, run

from pcg.drivers.launch import is_crowded
from pcg.drivers.launchers import parallel_launch

RUN = [sys.executable, "-m", "pcg.drivers.run", "--steps", 5, "--json"]
IS_OPEN_MPI = "openmpi" in MPIEXEC


@pytest.mark.parametrize(
    ("environment", "launcher"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None),
        ({"SLURM_STEP_NUM_TASKS": "4"}, "srun"),
        ({"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"}, None),
        ({"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "4"}, "srun"),
        ({"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "4", "MPI_LOCALNRANKS": "1"}, "MPICH's mpiexec"),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "1"}, None),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, None),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, "Open MPI's mpiexec"),
        ({"PMI_SIZE": "2"}, "MPICH's mpiexec"),
    ],
)
def test_which_launcher_the_variables_tell_of(environment, launcher):
    launch = parallel_launch(environment)
    assert launch.launcher.endswith(launcher) if launcher else launch is None


def test_the_cure_is_for_the_library_that_is_loaded():
    # The variables come after MPI's start, which would look for the launcher that they tell of.
    program = (
        "import os, sys, mpi4py.MPI, pcg.drivers.run\n"
        "os.environ.update(PMI_SIZE='4', PMI_RANK='0', SLURM_STEP_NUM_TASKS='4')\n"
        "sys.exit(pcg.drivers.run.main([]))\n"
    )
    library, cure, other = ("Open MPI", "pmix", "pmi2") if IS_OPEN_MPI else ("MPICH", "pmi2", "pmix")
    finished = execute([sys.executable, "-c", program])
    assert_refused(finished, "srun started 4 processes", f"does not match {library}", f"srun --mpi={cure}")
    assert other not in finished.stderr

    script = f'source {ROOT}/jobs/site.sh; echo "$PCG_SLURM_LAUNCHER"'
    chosen = execute(["bash", "-euc", script], PCG_PYTHON=sys.executable)
    assert (chosen.stdout, chosen.stderr) == (f"srun --mpi={cure} --kill-on-bad-exit\n", "")


@pytest.mark.parametrize(
    ("vendor", "version", "cure", "plugin"),
    [
        (
            "Intel MPI",
            "Intel(R) MPI Library 2021.13",
            "set I_MPI_PMI_LIBRARY to the path of Slurm's libpmi2.so",
            "pmi2",
        ),
        ("MPICH", "MPI VERSION    : CRAY MPICH version 8.1.28", "use srun --mpi=cray_shasta", "cray_shasta"),
    ],
)
def test_intel_and_cray_get_the_advice_of_slurms_guide(vendor, version, cure, plugin):
    program = (
        "import os, sys, mpi4py.MPI as MPI, pcg.drivers.run\n"
        f"MPI.get_vendor, MPI.Get_library_version = lambda: ({vendor!r}, (3, 4)), lambda: {version!r}\n"
        "os.environ.update(PMI_SIZE='4', PMI_RANK='0', SLURM_STEP_NUM_TASKS='4')\n"
        "sys.exit(pcg.drivers.run.main([]))\n"
    )
    assert_refused(execute([sys.executable, "-c", program]), cure, f"--mpi={plugin}")

    Path("python").write_text(f"#!/bin/sh\necho '{version}'\n")
    Path("python").chmod(0o755)
    chosen = execute(["bash", "-euc", f'source {ROOT}/jobs/site.sh; echo "$PCG_SLURM_LAUNCHER"'], PCG_PYTHON="./python")
    assert chosen.stdout == f"srun --mpi={plugin} --kill-on-bad-exit\n"


@pytest.mark.slow
def test_a_missing_library_is_named_as_the_cause():
    finished = execute([MPIEXEC, "-n", 2, *RUN], MPI4PY_LIBMPI="no-such-library.so")
    assert_refused(finished, "started 2 processes, but mpi4py loads no MPI library", "no-such-library.so")
    assert as_object(execute(RUN, MPI4PY_LIBMPI="no-such-library.so"))["ranks"] == 1


@pytest.mark.slow
def test_pcg_serial_gives_separate_jobs_under_a_matching_launcher():
    finished = execute([MPIEXEC, "-n", 2, "sh", "-c", '"$@" >$$.json', "sh", *RUN], PCG_SERIAL="1")
    assert finished.returncode == 0, finished.stderr
    assert [json.loads(path.read_text())["ranks"] for path in Path().glob("*.json")] == [1, 1]
    assert len(list(Path("runs").glob("*.h5"))) == 2


def test_pcg_serial_lifts_the_refusal():
    assert_refused(run("--steps", 1, SLURM_STEP_NUM_TASKS="4", PCG_SERIAL="0"), "srun started 4")
    assert run("--steps", 1, SLURM_STEP_NUM_TASKS="4", PCG_SERIAL="1").returncode == 0


def test_cores_are_counted_by_affinity(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2, 3} if pid == os.getppid() else {0})
    assert is_crowded({"MPI_LOCALNRANKS": "2"}) and not is_crowded({"MPI_LOCALNRANKS": "1"})
    bound = {"HYDRA_USER_PROVIDED_BINDING": "1"}
    assert is_crowded({"MPI_LOCALNRANKS": "5", **bound}) and not is_crowded({"MPI_LOCALNRANKS": "4", **bound})
