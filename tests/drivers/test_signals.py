"""`make test` runs these under MPICH, and `make test-petsc` under Open MPI."""

import os
import signal
import sys
from pathlib import Path

import pytest
from processes import BIN, MPIEXEC, ROOT, execute
from support import as_object, run, solving

from pcg.analysis import open_run


@pytest.mark.parametrize(
    ("name", "receiver"), [("SIGUSR1", "launcher"), ("SIGTERM", "one rank"), ("SIGINT", "all ranks")]
)
def test_a_signal_stops_all_ranks_and_the_run_can_go_on(name, receiver):
    with solving(3) as (job, ranks):
        for process in {"launcher": [job.pid], "all ranks": ranks, "one rank": ranks[-1:]}[receiver]:
            os.kill(process, getattr(signal, name))
        out, err = job.communicate(timeout=60)
    assert job.returncode == 1 and "--x0 run.h5" in out and "Traceback" not in err, err
    with open_run("run.h5") as file:
        (stopped,) = file.runs.values()
        assert file.interrupted and stopped.reason == "interrupted"
        assert len(stopped.a) == stopped.iterations + 1 > 1
    resumed = as_object(run("--matrix", "poisson2d:400", "--x0", "run.h5", "--steps", 0, "--json"))["runs"][0]
    assert resumed["relative_residual"] == pytest.approx(stopped.relative_residual, rel=1e-6)
    assert resumed["relative_residual"] < 0.5


@pytest.mark.parametrize(
    ("command", "library"),
    [([sys.executable, "-m", "pcg.drivers.run"], "numpy"), ([BIN / "pcg", "run"], "mpi4py.MPI")],
    ids=["imports", "MPI's start"],
)
def test_a_warning_during_the_start_takes_effect_at_step_0(command, library):
    Path("sitecustomize.py").write_text(
        "import os, signal, sys\n"
        "class Warn:\n"
        "    def find_spec(self, name, *details):\n"
        f"        if name == {library!r}:\n"
        "            os.kill(os.getpid(), signal.SIGUSR1)\n"
        "sys.meta_path.insert(0, Warn())\n"
    )
    finished = execute([MPIEXEC, "-n", 2, *command, "--out", "run.h5"], PYTHONPATH=str(Path.cwd()))
    assert finished.returncode == 1, finished.stdout + finished.stderr
    with open_run("run.h5") as file:
        assert file.interrupted and file.runs["hscg"].iterations == 0


def test_importing_pcg_leaves_a_programs_signals_alone():
    Path("program.py").write_text("import os, signal, pcg.drivers.run\nos.kill(os.getpid(), signal.SIGUSR1)\n")
    assert execute([sys.executable, "-m", "program", "pcg.drivers.run"]).returncode == -signal.SIGUSR1


@pytest.mark.slow
def test_the_pbs_script_saves_the_run_under_a_launcher_that_is_a_shell_script():
    Path("jobs").symlink_to(ROOT / "jobs")
    Path("nodes").write_text("localhost\nlocalhost\n")
    Path("mpirun").write_text(f'{MPIEXEC} "$@"\nexit $?\n')
    job = {"PBS_O_WORKDIR": str(Path.cwd()), "PBS_NODEFILE": "nodes", "PBS_JOBID": "7.server"}
    site = {"PCG_PYTHON": sys.executable, "PCG_PBS_LAUNCHER": "sh mpirun", "PCG_WARN_AFTER": "2"}
    finished = execute(["bash", "jobs/solve.pbs"], **job, **site, PCG_FLAGS="--matrix poisson2d:900 --steps 1000000")
    assert finished.returncode == 1, finished.stdout + finished.stderr
    with open_run("runs/solve-7.server.h5") as file:
        assert file.interrupted and file.ranks == 2
