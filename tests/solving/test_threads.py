"""Threads as a user meets them: their number, their ranks, and what they must leave alone."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from processes import execute, python_on, started
from sample_systems import conducting, elastic_body, normal
from scipy.sparse.linalg import spsolve
from stopped_runs import stopped
from storages import blocks_of
from support import (
    VARIANTS,
    as_object,
    assert_refused,
    joined,
    mine,
    on_all_levels,
    on_network,
    on_panels,
    on_ranks,
    on_threads,
    run,
)

import pcg
from pcg.analysis import open_run
from pcg.base import cores, resources
from pcg.kernels.threads import thread_count

CORES = sorted(os.sched_getaffinity(0))
COUNT = "from pcg.kernels.threads import thread_count as count\n"
# A program that has solved on three threads. Its matrix is large enough for that.
SOLVED = """
import os, numpy as np, pcg
from sample_systems import conducting
pcg.set_threads(3)
A = conducting(400)
solve = lambda **options: pcg.solve(A, np.ones(A.shape[0]), **{"M": "amg"} | options).x
x, tasks = solve(), lambda: os.listdir("/proc/self/task")
assert len(tasks()) == 3
"""


def python(script, **environment):
    finished = execute([sys.executable, "-W", "error", "-c", script], OPENBLAS_NUM_THREADS="1", **environment)
    assert (finished.returncode, finished.stderr) == (0, "")
    return finished.stdout.split()


def bits_of(result):
    return result.x.tobytes(), result.residual_norms.tobytes(), result.reason


@on_ranks(1, 2, slow=3)
def test_no_bit_depends_on_the_threads(comm):
    body, nodes = elastic_body(30, 10, 10)
    for whole, coordinates, size in ((body, nodes, 3), (conducting(130), None, None)):
        b, found = normal(whole.shape[0]), []
        for count in (1, 2, 3, 7):
            with on_threads(count), on_all_levels(), blocks_of(size):
                A = pcg.DistributedMatrix.from_root(whole, comm)
                M = pcg.multigrid(A, None if comm.rank else coordinates)
                results = [pcg.solve(A, mine(A, b), M=M, reproducible=exact) for exact in (False, True)]
                results += [pcg.solve(A, mine(A, b), variant, M="jacobi", maxiter=15) for variant in VARIANTS]
                with on_panels():
                    results += pcg.Solver(A, M, "gvcg", maxiter=5).solve_many(mine(A, normal((len(b), 5))))
                with on_network(1.0):
                    slow = pcg.DistributedMatrix.from_root(whole, comm)
                    results.append(pcg.solve(slow, mine(A, b), "gvcg", maxiter=15))
            found.append([*map(bits_of, results)])
        assert found[1:] == found[:-1]
        assert np.linalg.norm(b - whole @ joined(comm, results[0].x)) <= 1e-8 * np.linalg.norm(b)


def test_a_solver_follows_a_later_setting():
    A, b = conducting(100), normal(100**2)
    with on_threads(1):
        solver = pcg.Solver(A, "amg")
        expected = solver.solve(b).x
        pcg.set_threads(5)
        assert np.array_equal(solver.solve(b).x, expected)
    assert np.allclose(expected, spsolve(A.tocsc(), b), atol=1e-5)
    lazy = SOLVED.replace("set_threads(3)", "set_threads(1)").replace("== 3", "== 1")
    python(lazy + "s = pcg.Solver(A, 'amg'); s.solve(x); pcg.set_threads(2); s.solve(x); assert len(tasks()) == 2")


def test_python_threads_solve_at_once():
    A = conducting(90)

    def solve(seed):
        return bits_of(pcg.solve(A, normal(90**2, seed), M="amg"))

    with on_threads(3), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(8))) == list(map(solve, range(8)))


def test_a_forked_child_solves_on_threads_of_its_own():
    python(
        SOLVED
        + """
import threading, warnings
def child_solves():
    if not (child := os.fork()):
        os._exit(not (np.array_equal(solve(), x) and len(tasks()) == 3))
    assert os.waitpid(child, 0)[1] == 0
child_solves()
assert np.array_equal(solve(), x)
# Now the fork comes in the middle of another thread's work.
warnings.simplefilter("ignore", DeprecationWarning)
other = threading.Thread(target=solve, kwargs={"M": None, "rtol": 0, "maxiter": 2000})
other.start()
child_solves(), child_solves()
other.join()
"""
    )


def test_idle_threads_sleep_and_take_no_signal_and_small_work_starts_none():
    python(
        SOLVED
        + """
import time
from pathlib import Path
statuses = lambda: [Path(f"/proc/self/task/{each}/status").read_text() for each in tasks() if int(each) != os.getpid()]
while not all("S (sleeping)" in status for status in statuses()):
    time.sleep(0.01)
assert all(int(status.split("SigBlk:")[1].split()[0], 16) & 0x4202 == 0x4202 for status in statuses())
"""
    )
    python(SOLVED.replace("conducting(400)", "conducting(60)").replace("== 3", "== 1"))


def test_ctrl_c_ends_a_solve_and_the_next_is_right():
    script = """
try:
    print(flush=True)
    while True:
        solve()
except KeyboardInterrupt:
    print(np.array_equal(solve(), x), flush=True)
"""
    with started([sys.executable, "-c", SOLVED + script * 5], OPENBLAS_NUM_THREADS="1") as process:
        for turn in range(5):
            assert process.stdout.readline() == "\n"
            time.sleep(0.017 * turn)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "True\n"
        assert process.wait(60) == 0


def test_set_threads_gives_the_earlier_setting_and_overrides_the_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert (thread_count(), pcg.set_threads(np.int64(3)), thread_count()) == (5, None, 3)
    for bad in (0, -1, 2.0, "2", True):
        with pytest.raises(pcg.InputError, match="number of threads must be a whole number"):
            pcg.set_threads(bad)
    assert (pcg.set_threads(None), thread_count()) == (3, 5)
    for unusable in ("", "0", "many", "-2"):
        monkeypatch.setenv("OMP_NUM_THREADS", unusable)
        assert thread_count() == cores.own_cores()


def test_the_default_is_within_the_affinity_also_in_a_child():
    script = f"""
import os
print(count(), flush=True)
if os.fork():
    os.wait()
else:
    os.sched_setaffinity(0, {CORES[:1]})
    print(count())
"""
    assert python(COUNT + script, OMP_NUM_THREADS="") == [str(cores.own_cores()), "1"]


@pytest.fixture
def node(monkeypatch):
    """A process with 16 cores, in a cgroup below `tree`."""
    Path("tree/job").mkdir(parents=True)
    Path("cgroup").write_text("3:cpu,cpuacct:/job\n0::/job\n")
    Path("mountinfo").write_text("".join(f"1 2 0:3 / tree rw - {kind} cgroup rw\n" for kind in ("cgroup", "cgroup2")))
    monkeypatch.setattr(resources, "_PROCESS", Path())
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16))
    monkeypatch.setattr(cores, "_neighbours", cores._Neighbours())
    cores.own_cores.cache_clear()
    yield
    cores.own_cores.cache_clear()


@pytest.mark.parametrize(
    ("files", "environment", "expected"),
    [
        ({"job/cpu.max": "max 100000"}, {}, 16),
        ({"job/cpu.max": "max 100000", "cpu.max": "350000 100000"}, {}, 3),
        ({"job/cpu.max": "50000 100000"}, {}, 1),
        ({"job/cpu.cfs_quota_us": "-1", "job/cpu.cfs_period_us": "100000"}, {}, 16),
        ({"job/cpu.cfs_quota_us": "400000", "job/cpu.cfs_period_us": "50000"}, {"MPI_LOCALNRANKS": "4"}, 2),
        ({}, {"OMPI_COMM_WORLD_LOCAL_SIZE": "5", "SLURM_STEP_TASKS_PER_NODE": "1"}, 3),
        ({}, {"SLURM_STEP_TASKS_PER_NODE": "8(x3),2"}, 2),
    ],
)
def test_the_share_of_a_quota_and_of_a_node(node, monkeypatch, files, environment, expected):
    for name, text in files.items():
        Path("tree", name).write_text(text + "\n")
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert cores.own_cores() == expected


def test_ranks_that_are_bound_elsewhere_take_no_share(node, monkeypatch):
    monkeypatch.setenv("MPI_LOCALNRANKS", "4")
    own = cores.Place.of_process()
    other_socket, other_node = own._replace(cores=own.cores << 16), own._replace(host="far")
    assert cores.own_cores() == 4
    cores.take_note_of_ranks([own, own, other_socket, other_socket, other_node])
    cores.take_note_of_ranks([own, own])
    assert cores.own_cores() == 8


@pytest.mark.parametrize("uses_mpi", [False, True])
def test_the_ranks_of_a_node_share_its_cores(uses_mpi):
    # A program with MPI is judged by where its ranks run, even if the launcher says nothing.
    script = (
        "import os, pcg, mpi4py.MPI\nos.environ.pop('MPI_LOCALNRANKS')\npcg.DistributedOperator(abs, 1)\n" * uses_mpi
    )
    finished = execute(python_on(2, "-c", script + COUNT + "print(end=f'{count()} ')"), OMP_NUM_THREADS="")
    assert finished.stdout.split() == [str(max(cores.own_cores() // 2, 1))] * 2


def test_the_command_says_and_records_its_threads():
    flags = "--matrix", "poisson2d:10", "--out", "run.h5", "--force"
    assert "1 rank, 3 threads, " in run(*flags, "--threads", 3).stdout
    with open_run("run.h5") as file:
        assert file.threads == 3 and pcg.set_threads(None) is None
    assert "2 ranks, 2 threads each, " in run(*flags, "--threads", 2, ranks=2).stdout
    assert as_object(run(*flags, "--json", OMP_NUM_THREADS="4"))["threads"] == 4
    assert_refused(run("--threads", 0), "--threads")
    stopped(5, "--out", "stopped.h5", "--threads", 3)
    assert as_object(run("--resume", "stopped.h5", "--threads", 2, "--json"))["threads"] == 2
