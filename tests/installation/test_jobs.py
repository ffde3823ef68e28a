"""The job scripts, under the real sbatch."""

import functools
import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest
from processes import ROOT, execute, wait_until
from programs import FAILING_PROGRAMS
from slurm_cluster import slurm_cluster
from stopped_runs import assert_same_run
from support import require_tools, run

from pcg.analysis import open_run

SERIAL_RUN = f"{sys.executable} -m pcg.drivers.run --steps 5"


pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("slurm")]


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
    def retried(**arguments):
        try:
            return test(**arguments)
        except AssertionError:
            if not any("Fatal error in internal_Init" in path.read_text() for path in Path().glob("*.out")):
                raise
        execute(["scancel", "--partition=all"])
        wait_until(lambda: not execute(["squeue", "--noheader"]).stdout)
        return test(**arguments)

    return retried


def start(*arguments, **environment):
    return execute(["sbatch", "--parsable", "--output=job.out", *arguments], **environment).stdout.strip()


def outcome(job, seconds=120):
    """sbatch --wait would look only after 2, 10 and 42 seconds."""
    wait_until(lambda: not execute(["squeue", "--noheader", "--jobs", job]).stdout, seconds)
    status, killer = re.search(r" ExitCode=(\d+):(\d+)", execute(["scontrol", "show", "job", job]).stdout).groups()
    return int(status) or -int(killer), Path("job.out").read_text()


def submit(*arguments, **environment):
    return outcome(start(*arguments, **environment))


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
    job = start("--ntasks=2", "jobs/solve.slurm", *flags)
    wait_until(lambda: list(Path().glob("runs/.*.partial")))
    execute(["scancel", "--signal=USR1", job])
    status, output = outcome(job)
    assert status == 1 and "--x0" in output, output
    with open_run(f"runs/solve-{job}.h5") as file:
        assert file.interrupted


@again_if_mpi_does_not_start
def test_the_requeuing_script_finishes_a_solve_across_two_jobs(slurm):
    Path("slow.py").write_text(
        "import pathlib, time, pcg.variants\n"
        "def slow(space):\n"
        "    for step, coefficients in enumerate(pcg.variants.gvcg(space)):\n"
        "        if step >= 5 and not pathlib.Path('hurry').exists():\n"
        "            pathlib.Path('solving').touch()\n"
        "            time.sleep(0.5)\n"
        "        yield coefficients\n"
    )
    flags = ["--matrix", "poisson2d:100", "--variants", "slow.py", "--reproducible"]
    job = start("--ntasks=2", "jobs/requeue.slurm", *flags)
    wait_until(Path("solving").exists)
    execute(["scancel", "--signal=USR1", job])
    wait_until(lambda: "JobState=PENDING" in execute(["scontrol", "show", "job", job]).stdout)
    Path("hurry").touch()
    # Slurm holds a requeued job back for two minutes. In the second of its end, it could not start again at all.
    time.sleep(3)
    execute(["scontrol", "update", f"JobId={job}", "StartTime=now"])
    status, output = outcome(job)
    assert status == 0 and output.count("going on with slow") == 1, output
    assert "Restarts=1" in execute(["scontrol", "show", "job", job]).stdout
    run(*flags, "--out", "unbroken.h5")
    assert_same_run(f"runs/solve-{job}.h5", "unbroken.h5")


def test_a_bare_srun_gets_the_cure(slurm):
    status, output = submit("jobs/solve.slurm", PCG_SLURM_LAUNCHER="srun")
    assert status == 2
    assert output.count("pcg: error: srun started 4 processes") == 1 and "--mpi=pmi2" in output
    assert not Path("runs").exists()


def test_a_serial_run_inside_an_allocation(slurm):
    status, output = submit("--ntasks=4", "--wrap", SERIAL_RUN)
    assert status == 0 and "1 rank," in output


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_commands_in_an_interactive_shell(slurm, plugin):
    Path("typed.sh").write_text(
        '[ "$SLURM_PROCID" = 0 ] || exit 0\n'
        f"{SERIAL_RUN} >serial.txt 2>&1\n"
        f"srun --overlap --mpi=none {SERIAL_RUN} >nested.txt 2>&1\n"
        f"sbatch --ntasks=1 --output=submitted.txt --wrap '{SERIAL_RUN}; echo ended'\n"
    )
    shell = ["srun", "--ntasks=4", f"--mpi={plugin}", "--pty", "bash", "typed.sh"]
    execute([sys.executable, "-c", "import pty, sys; pty.spawn(sys.argv[1:])", *shell])
    wait_until(lambda: Path("submitted.txt").exists() and "ended" in Path("submitted.txt").read_text())
    assert "1 rank," in Path("serial.txt").read_text() and "1 rank," in Path("submitted.txt").read_text()
    if plugin == "none":
        assert "srun started 4 processes" in Path("nested.txt").read_text()


@again_if_mpi_does_not_start
def test_a_killed_rank_ends_the_solve_script(slurm):
    job = start("jobs/solve.slurm", "--matrix", "poisson2d:300", "--steps", 10**7)
    wait_until(lambda: list(Path().glob("runs/.*.partial")))
    ranks = execute(["pgrep", "--full", f"^{sys.executable} -m pcg.drivers.run --out {Path.cwd()}"]).stdout.split()
    assert len(ranks) == 4
    os.kill(int(ranks[2]), signal.SIGKILL)
    assert outcome(job, seconds=60)[0] != 0
    assert "JobState=FAILED" in execute(["scontrol", "show", "job", job]).stdout


@pytest.mark.parametrize("name", FAILING_PROGRAMS)
@again_if_mpi_does_not_start
def test_an_exception_on_one_rank_ends_a_plain_srun(slurm, name):
    Path("program.py").write_text(FAILING_PROGRAMS[name])
    finished = execute(["srun", "--ntasks=3", "--mpi=pmi2", sys.executable, "program.py"], 60, PCG_FAILURE_TIMEOUT="1")
    Path("srun.out").write_text(finished.stderr)
    assert finished.returncode != 0 and finished.stderr.count("no mesh") == 1, finished.stderr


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
