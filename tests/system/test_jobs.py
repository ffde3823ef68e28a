"""The job scripts, under the real sbatch."""

import functools
import re
import sys
from pathlib import Path

import pytest
from slurm_cluster import slurm_cluster
from support import ROOT, execute, require_tools, wait_until

from pcg.analysis import open_run


@pytest.fixture(scope="module")
def cluster():
    require_tools("munged", "slurmctld", "slurmd", "sbatch", root=True)
    with slurm_cluster() as settings:
        yield settings


@pytest.fixture
def slurm(cluster, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(cluster))
    monkeypatch.setenv("PCG_PYTHON", sys.executable)
    for folder in ("jobs", "drivers", "analysis"):
        Path(folder).symlink_to(ROOT / folder)
    yield
    execute(["scancel", "--partition=all"])


def again_if_mpi_does_not_start(test):
    """Under srun, MPICH's own start fails now and then (pmodels/mpich, issue 7417). No other failure is retried."""

    @functools.wraps(test)
    def retried(slurm):
        try:
            return test(slurm)
        except AssertionError:
            if not any("Fatal error in internal_Init" in path.read_text() for path in Path().glob("*.out")):
                raise
        execute(["scancel", "--partition=all"])
        wait_until(lambda: not execute(["squeue", "--noheader"]).stdout)
        return test(slurm)

    return retried


def submit(*arguments, **environment):
    """sbatch --wait would look only after 2, 10 and 42 seconds."""
    job = execute(["sbatch", "--parsable", "--output=job.out", *arguments], **environment).stdout.strip()
    wait_until(lambda: not execute(["squeue", "--noheader", "--jobs", job]).stdout, 120)
    status, signal = re.search(r" ExitCode=(\d+):(\d+)", execute(["scontrol", "show", "job", job]).stdout).groups()
    return int(status) or -int(signal), Path("job.out").read_text()


@again_if_mpi_does_not_start
def test_the_solve_script_gives_one_file_of_four_ranks(slurm):
    status, output = submit("jobs/solve.slurm", "--matrix", "poisson2d:20")
    assert status == 0, output
    (path,) = Path("runs").glob("*.h5")
    with open_run(path) as file:
        assert file.ranks == 4 and file.runs["gvcg"].reason == "converged"


@again_if_mpi_does_not_start
def test_the_schedulers_warning_saves_the_run(slurm):
    assert "--signal=USR1" in Path("jobs/solve.slurm").read_text()
    flags = ["--matrix", "poisson2d:700", "--steps", 10**6]
    job = execute(["sbatch", "--parsable", "--ntasks=2", "jobs/solve.slurm", *flags]).stdout.strip()
    wait_until(lambda: list(Path().glob("runs/.*.partial")))
    execute(["scancel", "--signal=USR1", job])
    wait_until(Path(f"runs/solve-{job}.h5").exists)
    with open_run(f"runs/solve-{job}.h5") as file:
        assert file.interrupted


def test_a_bare_srun_gets_the_cure(slurm):
    status, output = submit("jobs/solve.slurm", PCG_SLURM_LAUNCHER="srun")
    assert status == 2
    assert output.count("pcg: error: srun started 4 processes") == 1 and "--mpi=pmi2" in output
    assert not Path("runs").exists()


def test_a_serial_run_inside_an_allocation(slurm):
    status, output = submit("--ntasks=4", "--wrap", f"{sys.executable} -m pcg.drivers.run")
    assert status == 0 and "1 rank," in output


@again_if_mpi_does_not_start
def test_the_scaling_script(slurm):
    status, output = submit("--ntasks=2", "jobs/scaling.slurm", "--side", 16, "--steps", 5)
    assert status == 0 and "100,000 ranks" in output, output
    assert len(list(Path("runs").glob("scaling-*.png"))) == 1


@again_if_mpi_does_not_start
def test_the_paper_is_an_array_and_a_dependent_job(slurm):
    execute(["scontrol", "update", "PartitionName=all", "State=DOWN"])
    assert execute(["jobs/submit.sh", "paper"]).returncode == 0
    queue = execute(["squeue", "--noheader", "--array", "--format=%j %E"]).stdout
    execute(["scancel", "--partition=all"])
    execute(["scontrol", "update", "PartitionName=all", "State=UP"])
    assert queue.count("pcg-paper-runs") == 8 and "pcg-paper-analysis afterok:" in queue
    status, output = submit("--array=7", "jobs/paper-runs.slurm")
    assert status == 0 and Path("runs/paper/model.h5").exists(), output


def test_shell_scripts_pass_shellcheck():
    require_tools("shellcheck")
    scripts = [*(ROOT / "jobs").iterdir(), *(ROOT / "drivers").glob("*.sh"), ROOT / ".ci" / "run"]
    finished = execute(["shellcheck", "--external-sources", f"--source-path={ROOT}", *scripts])
    assert finished.returncode == 0, finished.stdout
