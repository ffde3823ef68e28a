"""A run that is stopped and resumed is the run that was never stopped."""

import itertools
import os
import shutil
import signal
import time
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import scipy.io
from processes import ROOT, python_on, started, wait_until
from sample_systems import distance, laplacian, normal
from scipy import sparse
from stopped_runs import assert_same_run, stopped
from support import analyse, as_object, assert_refused, run

from pcg.analysis import open_run
from pcg.files.record.checkpoints import Timer

VARIANTS = "hscg cgcg gvcg pipeprcg groppcg gvcg-shifted gvcg-replaced flexible deep:1 deep:3"
# It runs a sweep in one step, and sums that sweep's inner products only in the next.
LAGGING = """
import pcg.variants
def lagging(space):
    norm = space.sweep(lambda: space.x @ space.x)
    sums = norm()
    for a, b, nu, rho in pcg.variants.hscg(space):
        yield a, b + sums.reduce(), nu, rho
        sums = norm()
"""


def assert_resumes(flags, stops, ranks=(2, 3)):
    """The run is stopped after each of these numbers of steps, and goes on with the next number of ranks."""
    unbroken = run(*flags, "--reproducible", "--out", "unbroken.h5", "--force")
    assert unbroken.returncode < 2, unbroken.stderr
    flags, counts = [*flags, "--reproducible"], itertools.cycle(ranks)
    for after in stops:
        stopped(after, *flags, "--out", "run.h5", "--force", ranks=next(counts))
        flags = ["--resume", "run.h5"]
    finished = run(*flags, "--out", "resumed.h5", "--force", ranks=next(counts))
    assert finished.returncode == unbroken.returncode and "going on with" in finished.stdout, finished.stderr
    assert_same_run("resumed.h5", "unbroken.h5")


@pytest.mark.parametrize("variant", [*VARIANTS.split(), "lagging.py", ROOT / "examples" / "s_step.py"])
def test_every_variant_goes_on_with_the_same_bits_on_other_ranks(variant):
    Path("lagging.py").write_text(LAGGING)
    assert_resumes(["--matrix", "diffusion3d:7", "--variants", variant, "--precond", "jacobi"], [9])


def write_hard_systems():
    neumann = laplacian(24, neumann=True)
    scipy.io.mmwrite("neumann.mtx", neumann)
    # Stiff ties meet the tolerance long before x is right, so the safeguard goes on.
    ties = sparse.diags_array(1e9 * (np.arange(399) % 40 == 0), offsets=1)
    scipy.io.mmwrite("ties.mtx", laplacian(20) + sparse.csgraph.laplacian(ties + ties.T))
    phases = sparse.diags_array(np.exp(1j * normal(400)))
    scipy.io.mmwrite("complex.mtx", phases @ laplacian(20) @ phases.conj())
    np.savetxt("x0.txt", normal(400))


CASES = {
    "multigrid": ("--matrix diffusion3d:12 --precond amg --variants gvcg deep:2 --record vectors", [4, 12]),
    "refine": ("--matrix rod:60 --variants gvcg --refine --rtol 1e-15 --record rounding", [150, 400]),
    "repeats": ("--matrix model --steps 12 --repeats 2 --bits 30", [0, 20, 30]),
    "parts and shifts": (
        "--matrix diffusion3d:7 --precond jacobi --variants deep:2 gvcg-replaced --interval 0 2 "
        "--bits preconditioner=30,product=45",
        [10, 50],
    ),
    "null space": ("--matrix neumann.mtx --null-space constant --precond amg --variants hscg --rtol 1e-12", [5]),
    "safeguard": ("--matrix ties.mtx --precond jacobi --variants hscg", [60, 150]),
    "error": ("--matrix complex.mtx --x0 x0.txt --scale diagonal --stop error --variants cgcg", [30]),
    "auto": ("--matrix poisson2d:300 --precond auto --variants deep:2 --partition compact --record summary", [20, 72]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_run_may_stop_again_and_again(name):
    write_hard_systems()
    flags, stops = CASES[name]
    assert_resumes(flags.split(), stops)
    with open_run("resumed.h5") as file:
        first = next(iter(file.runs.values()))
        if name == "refine":
            assert first.restarts[0] < sum(stops) < first.iterations
        assert bool(first.note) == (name == "safeguard")
        assert bool(file.multigrid) == (name in ("multigrid", "null space", "auto"))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(CASES) - {"auto"}))
def test_a_run_may_stop_at_any_step(name):
    write_hard_systems()
    flags = CASES[name][0].split()
    run(*flags, "--reproducible", "--out", "count.h5")
    with open_run("count.h5") as file:
        runs = [each for first in file.runs.values() for each in first.with_repeats]
    total = sum(each.iterations + 1 for each in runs)
    around_restarts = {step + offset for step in runs[0].restarts[:3] for offset in (-1, 0, 1)}
    for after in sorted({*range(0, total, total // 8 + 1), *around_restarts, runs[0].iterations, total - 1}):
        assert_resumes(flags, [after], ranks=[None])


def test_without_reproducible_the_krylov_space_is_kept_too():
    flags = "--matrix", "poisson2d:60", "--variants", "gvcg"
    steps = as_object(run(*flags, "--json"))["runs"][0]["iterations"]
    stopped(steps // 2, *flags, "--out", "run.h5", ranks=3)
    (resumed,) = as_object(run("--resume", "run.h5", "--json", ranks=2))["runs"]
    assert abs(resumed["iterations"] - steps) <= 1 and resumed["converged"] and resumed["restarts"] == []


def test_a_signal_before_the_tape_has_played_stops_the_run_after_that():
    flags = "--matrix", "poisson2d:20", "--variants", "gvcg", "--reproducible"
    run(*flags, "--out", "unbroken.h5")
    stopped(10, *flags, "--out", "first.h5")

    def warn(*_):
        os.kill(os.getpid(), signal.SIGUSR1)
        return ""

    with mock.patch("pcg.drivers.run.describe_problem", warn):
        assert run("--resume", "first.h5", "--out", "second.h5").returncode == 1
    assert_same_run("second.h5", "first.h5")
    run("--resume", "second.h5", "--out", "third.h5")
    assert_same_run("third.h5", "unbroken.h5")


def test_each_periodic_checkpoint_is_a_run_file_that_resumes():
    flags = "--matrix", "poisson2d:12", "--variants", "hscg", "deep:2", "--steps", 5, "--record", "vectors"
    run(*flags, "--reproducible", "--out", "unbroken.h5")
    numbers = itertools.count()
    with mock.patch.object(Timer, "start_again", lambda _: shutil.copy("run.h5", f"kept{next(numbers)}.h5")):
        assert run(*flags, "--reproducible", "--out", "run.h5", "--checkpoint-every", 0).returncode == 0
    assert_same_run("run.h5", "unbroken.h5")
    assert next(numbers) == 12
    for name in ("kept0.h5", "kept5.h5", "kept8.h5", "run.h5"):
        assert run("--resume", name, "--out", "resumed.h5", "--force", ranks=2).returncode == 0
        assert_same_run("resumed.h5", "unbroken.h5")
    with open_run("kept8.h5") as file:
        deep = file.run("deep:2")
        assert file.interrupted and deep.iterations == 2 and distance(deep.solution[:], deep.x[2]) == 0
        assert deep.relative_residual == pytest.approx(deep.true_residual_norm[2] / file.b_norm)
    assert analyse("report", "kept8.h5").returncode == 0


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_solve():
    with mock.patch("os.fsync", side_effect=[OSError(28, "No space left on device"), *[None] * 9]):
        finished = run("--steps", 1, "--variants", "hscg", "--checkpoint-every", 0, "--out", "run.h5")
    assert finished.returncode == 0 and "without a new checkpoint" in finished.stderr and "No space" in finished.stderr


def test_the_timer_keeps_its_period_with_few_messages():
    clock, due, comm = itertools.count(0, 0.001), [], mock.Mock(size=1)
    with mock.patch("pcg.files.record.checkpoints.perf_counter", lambda: now):
        now, looks = 0.0, 0
        timer = Timer(10, now, now)
        for now in itertools.islice(clock, 50_000):
            looks += timer._steps_left == 1
            if timer.is_due(comm):
                due.append(now)
                timer.start_again()
    assert len(due) == 4 and (np.diff([0, *due]) >= 10).all() and (np.diff([0, *due]) < 11).all() and looks < 200


def test_what_is_no_longer_the_same_run_is_refused_by_name(monkeypatch):
    matrix = laplacian(10)
    scipy.io.mmwrite("A.mtx", matrix)
    np.savetxt("b.txt", normal(100))
    Path("own.py").write_text(LAGGING)
    flags = "--matrix", "A.mtx", "--rhs", "b.txt", "--variants", "own.py", "--save-solution", "x.npy"
    stopped(5, *flags, "--out", "run.h5")
    for contradiction in map(str.split, ("--rtol 1", "--precond jacobi", "--refine", "--variants hscg", "--steps 9")):
        assert_refused(run("--resume", "run.h5", *contradiction, ranks=2), contradiction[0], "run.h5", "--x0")
    assert_refused(run("--resume", "run.h5", "--x0", "b.txt"), "--x0 b.txt")
    assert_refused(run("--resume", "run.h5", "--out", "run.h5"), "--force")
    changes = {
        "A.mtx": lambda: scipy.io.mmwrite("A.mtx", matrix + 1e-15 * sparse.identity(100)),
        "b.txt": lambda: np.savetxt("b.txt", normal(100)[::-1]),
        "own.py": lambda: Path("own.py").write_text(LAGGING.replace("b +", "b -")),
    }
    for name, change in changes.items():
        before = Path(name).read_bytes()
        change()
        assert_refused(run("--resume", "run.h5", ranks=2), name, "is not what the run of run.h5 had")
        Path(name).write_bytes(before)

    # The same flags again, a file that has moved, and another directory are no contradiction.
    assert run("--resume", "run.h5", *flags, "--rtol", 1e-8).returncode == 0
    Path("A.mtx").rename("moved.mtx")
    assert_refused(run("--resume", "run.h5"), "A.mtx", "no such file")
    Path("x.npy").write_bytes(b"")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert run("--resume", "../run.h5", "--matrix", "../moved.mtx").returncode == 0
    assert distance(matrix @ np.load("../x.npy"), normal(100)) < 1e-7


def test_a_run_that_does_not_repeat_is_refused():
    Path("moody.py").write_text(
        "import os, pcg.variants\n"
        "def moody(space):\n"
        "    yield from getattr(pcg.variants, os.environ['PCG_MOOD'])(space)\n"
    )
    with mock.patch.dict(os.environ, PCG_MOOD="hscg"):
        stopped(6, "--matrix", "poisson2d:10", "--variants", "moody.py", "--out", "run.h5")
    assert_refused(run("--resume", "run.h5", "--out", "new.h5", PCG_MOOD="gvcg", ranks=2), "do not repeat", "--x0")
    assert not Path("new.h5").exists()


def test_files_without_a_run_to_resume_say_so():
    assert_refused(run("--resume", "missing.h5", ranks=2), "missing.h5", "No such file")
    stopped(3, "--out", "run.h5")
    with h5py.File("run.h5", "r+") as file:
        del file["checkpoint/tape"]
    assert_refused(run("--resume", "run.h5", ranks=2), "damaged")
    with h5py.File("run.h5", "r+") as file:
        del file.attrs["command"]
    assert_refused(run("--resume", "run.h5"), "earlier release", "--x0")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("PCG_TEST_KILLS", 4))))
def test_a_kill_at_any_moment_leaves_a_whole_checkpoint(seed):
    flags = "--matrix", "poisson2d:100", "--variants", "gvcg", "hscg", "--reproducible"
    run(*flags, "--out", "unbroken.h5")
    # It writes checkpoints nearly all the time, so most kills hit one.
    with started(python_on(2, "-m", "pcg.drivers.run", *flags, "--out", "run.h5", "--checkpoint-every", 0)) as job:
        wait_until(lambda: list(Path().glob(".run.h5.*.partial")))
        time.sleep(np.random.default_rng(seed).uniform(0, 2))
        for rank in Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split():
            for each in Path(f"/proc/{rank}/task/{rank}/children").read_text().split():
                os.kill(int(each), signal.SIGKILL)
        assert job.wait(60) != 0
    if Path("run.h5").exists():
        assert run("--resume", "run.h5", "--checkpoint-every", 60, "--out", "resumed.h5", ranks=3).returncode == 0
        assert_same_run("resumed.h5", "unbroken.h5")
