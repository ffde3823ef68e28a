"""What the job scripts pass on, and when they requeue. Small scripts stand in for the scheduler's commands."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from processes import ROOT, execute
from stopped_runs import stopped


@pytest.fixture(autouse=True)
def scheduler(monkeypatch):
    """The launcher keeps its arguments, leaves the file `to-leave.h5` as the run file, and ends with status 1."""
    Path("jobs").symlink_to(ROOT / "jobs")
    Path("nodes").write_text("localhost\n")
    Path("launcher.py").write_text(
        "import json, os, sys\n"
        "json.dump(sys.argv[sys.argv.index('pcg.drivers.run') + 1 :], open('arguments.json', 'w'))\n"
        "if os.path.exists('to-leave.h5'):\n"
        "    os.replace('to-leave.h5', 'my run.h5')\n"
        "sys.exit(1)\n"
    )
    Path("scontrol").write_text('#!/bin/sh\necho "scontrol $*"\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=":")
    settings = {"PBS_O_WORKDIR": ".", "PBS_NODEFILE": "nodes", "PBS_JOBID": "7", "SLURM_JOB_ID": "7"}
    settings |= dict.fromkeys(["PCG_PBS_LAUNCHER", "PCG_SLURM_LAUNCHER"], f"{sys.executable} launcher.py")
    for name, value in {**settings, "PCG_PYTHON": sys.executable, "SLURM_SUBMIT_DIR": "."}.items():
        monkeypatch.setenv(name, value)


def arguments():
    return json.loads(Path("arguments.json").read_text())


def test_pbs_flags_arrive_whole_and_nothing_in_them_is_run():
    flags = """--matrix "my beam.mtx" --rhs '$(touch ran) *'\n--precond \\\namg --x0 `pwd`"""
    execute(["bash", "jobs/solve.pbs"], PCG_FLAGS=flags)
    assert arguments()[2:] == [
        "--matrix",
        "my beam.mtx",
        "--rhs",
        "$(touch ran) *",
        "--precond",
        "amg",
        "--x0",
        "`pwd`",
    ]
    assert not Path("ran").exists()
    assert "cannot split PCG_FLAGS" in execute(["bash", "jobs/solve.pbs"], PCG_FLAGS="--matrix 'open").stderr


def test_only_a_run_that_this_job_has_stopped_is_requeued_with_all_its_flags():
    command = ["bash", "jobs/requeue.slurm", "--out", "my run.h5", "--json"]
    failed = execute(command)
    assert failed.returncode == 1 and "scontrol" not in failed.stdout

    stopped(5, "--out", "stopped.h5")
    shutil.copy("stopped.h5", "to-leave.h5")
    assert "scontrol requeue 7" in execute(command).stdout and arguments()[-1] == "--out=my run.h5"

    # The launcher fails, and the file is still that of the last job.
    failed = execute(command, SLURM_RESTART_COUNT="1")
    assert failed.returncode == 1 and "scontrol" not in failed.stdout
    assert {"--json", "--resume=my run.h5", "--out=my run.h5"} <= set(arguments())


def test_a_ranks_cores_become_its_threads():
    command = ["bash", "-c", 'source jobs/site.sh; echo "$OMP_NUM_THREADS ${SRUN_CPUS_PER_TASK:-}"']
    assert execute(command, OMP_NUM_THREADS="32").stdout.split() == ["1"]
    assert execute(command, SLURM_CPUS_PER_TASK="8").stdout.split() == ["8", "8"]
    assert execute(command, PCG_THREADS="4").stdout.split() == ["4"]
