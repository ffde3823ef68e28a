"""Running test bodies and commands on ranks, and finding the shared matrices."""

import importlib
import inspect
import json
import os
import shutil
import subprocess
import warnings
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from pools import call_on_ranks, run_test_body
from processes import ROOT, execute, python_on, started, wait_until
from scipy import sparse

import pcg
from pcg.files.formats.scipy_readers import mmread
from pcg.files.problems.generators import generate
from pcg.kernels.layout import PANEL_WIDTHS
from pcg.parallel.comm import ALONE

# As the manual names them.
VARIANTS = ["hscg", "cgcg", "gvcg", "gvcg-shifted", "pipeprcg", "groppcg", "gvcg-replaced", "deep:2", "flexible"]
PAPER_VARIANTS = VARIANTS[:3]
_BESIDE = ROOT.parent / "shared" / "matrices"
_MATRICES = Path(os.environ.get("PCG_MATRIX_DIR") or (_BESIDE if _BESIDE.exists() else ROOT / "matrices")).resolve()


def shared(name):
    """One of the paper's matrices, or a sample file below inputs/ beside their folder."""
    if name.startswith("inputs"):
        path, cure = _MATRICES.parent / name, "it is a sample file that is not published"
    else:
        path, cure = _MATRICES / f"{name}.mtx.gz", "`make matrices` downloads it"
    if not path.exists():
        pytest.skip(f"{name} is missing; {cure}")
    return path


def require_tools(*names, root=False):
    if missing := [name for name in names if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}; .ci/run lists the packages")
    if root and os.geteuid():
        pytest.skip("needs root")


def generated(spec, seed=0):
    """The matrix that `--matrix SPEC --seed SEED` makes."""
    return generate(spec, seed, ALONE).csr


def shared_matrix(name):
    return sparse.csr_array(mmread(shared(name)))


def shared_system(name):
    """A and b of a known fault."""
    matrix = sparse.csr_array(mmread(shared(f"inputs/faults/{name}-A.mtx")))
    return matrix, np.loadtxt(shared(f"inputs/faults/{name}-b.txt"))


def random_spd(n, seed, density=0.1, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if dtype is complex else 0)
    upper = np.triu(values * (rng.random((n, n)) < density), 1)
    matrix = upper + upper.conj().T
    return sparse.csr_array(matrix + np.diag(np.abs(matrix).sum(axis=1) + rng.uniform(0.1, 1, n)))


@contextmanager
def solving(ranks, *flags):
    """A run that is in the middle of its first variant, and would stay there. Yields it and its ranks' pids."""
    Path("slow.py").write_text(
        "import os, pathlib, time, pcg.variants\n"
        "def slow(space):\n"
        "    for step, coefficients in enumerate(pcg.variants.hscg(space)):\n"
        "        if step >= 5:\n"
        "            pathlib.Path(f'{os.getpid()}.pid').touch()\n"
        "            time.sleep(0.2)\n"
        "        yield coefficients\n"
    )
    arguments = ["--matrix", "poisson2d:400", "--variants", "slow.py", "gvcg", "--out", "run.h5", *flags]
    with started(python_on(ranks, "-m", "pcg.drivers.run", *arguments)) as job:
        wait_until(lambda: len(list(Path().glob("*.pid"))) == ranks)
        yield job, sorted(int(path.stem) for path in Path().glob("*.pid"))


def in_process(main, *arguments):
    out, err = StringIO(), StringIO()
    with redirect_stdout(out), redirect_stderr(err), warnings.catch_warnings(action="default"):
        status = main(list(map(str, arguments)))
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def run(*arguments, ranks=None, **environment):
    """The run command: on a pool of real ranks, or, without `ranks`, in this process and with no MPI.

    Its plot is made but not rendered, which would take most of the time. `run_as_job` renders it.
    """
    from pcg.drivers import launch

    with mock.patch.dict(os.environ, environment):
        if ranks:
            assert all(name.startswith("PCG_") for name in environment), "other variables need run_as_job"
            return call_on_ranks(ranks, _run_unrendered, list(map(str, arguments)))
        with mock.patch.object(launch, "world", side_effect=ImportError):
            return in_process(_run_unrendered, *arguments)


def _run_unrendered(arguments):
    from pcg.drivers.run import main

    with _unrendered():
        return main(arguments)


def _unrendered():
    def save(figure, target, **options):
        if isinstance(target, Path):
            target.touch()

    return mock.patch("matplotlib.figure.Figure.savefig", save)


def run_as_job(*arguments, ranks, **environment):
    """The run command in new processes under mpiexec, as a user starts it."""
    return execute(python_on(ranks, "-m", "pcg.drivers.run", *arguments), **environment)


def analyse(command, *arguments, rendered=False):
    """A command of the analysis, in this process. Its figures are made, but only rendered on request."""
    with nullcontext() if rendered else _unrendered():
        return in_process(importlib.import_module(f"pcg.analysis.commands.{command}").main, *arguments)


def as_object(finished, status=0):
    assert finished.returncode == status, finished.stderr
    return json.loads(finished.stdout)


def assert_refused(finished, *causes, status=2):
    assert finished.returncode == status, finished.stdout + finished.stderr
    assert finished.stderr.count("pcg: error:") == 1, finished.stderr
    assert "Traceback" not in finished.stderr
    for cause in causes:
        assert cause in finished.stderr


def steps_to(errors, level):
    """Infinite if the level is never reached, which a median can outvote."""
    reached = np.flatnonzero(np.asarray(errors) <= level)
    return int(reached[0]) if len(reached) else np.inf


def on_ranks(*counts, slow=None):
    """The test's body runs on that many real ranks, and gets their communicator. One rank is this process.

    The count `slow`, and any over 3, is left to `make test-slow`.
    """
    counts = [*counts, pytest.param(slow, marks=pytest.mark.slow)] if slow else counts

    def decorate(body):
        @pytest.mark.parametrize("ranks", counts)
        def test(ranks, capfd):
            place = inspect.getfile(body), body.__name__
            if ranks == 1:
                skipped, printed = run_test_body(*place), tuple(capfd.readouterr())
            else:
                finished = call_on_ranks(ranks, run_test_body, *place)
                skipped, printed = finished.returncode, (finished.stdout, finished.stderr)
            if skipped:
                pytest.skip(skipped)
            assert printed == ("", "")

        test.body = body
        return test

    return decorate


def mine(matrix, whole):
    return whole[matrix.rows.start : matrix.rows.stop]


def joined(comm, part):
    return np.concatenate(comm.allgather(part))


def random_starts(n, comm, rng):
    return np.sort([0, n, *rng.integers(0, n + 1, comm.size - 1)])


def part(whole, starts, comm):
    return whole[starts[comm.rank] : starts[comm.rank + 1]]


def whole_of(block_matrix):
    rows = block_matrix.as_csr()
    return sparse.csr_array(sparse.vstack(block_matrix.comm.allgather(rows), format="csr"))


@contextmanager
def on_network(latency, seconds_per_byte=0.0):
    """Let pcg find the network so fast. Messages take no longer for it."""
    with mock.patch.multiple(
        "pcg.parallel.network", latency=lambda comm: latency, seconds_per_byte=lambda comm: seconds_per_byte
    ):
        yield


@contextmanager
def on_all_levels():
    """Spread even small coarse levels of a multigrid over the ranks."""
    limits = mock.patch.multiple("pcg.preconditioners.multigrid.placement", ENTRIES_PER_RANK=2000, UNKNOWNS_PER_RANK=20)
    with limits, on_network(0.0):
        yield


def on_panels(fewest=2):
    """Let columns run side by side on any matrix, and on panels for as long as so many of them are left."""

    def rule(engine, width):
        return fewest if width in PANEL_WIDTHS else np.inf

    stack = ExitStack()
    for module in ("sharing", "many"):
        stack.enter_context(mock.patch(f"pcg.solving.{module}.fewest_for_panels", rule))
    return stack


@contextmanager
def on_threads(count):
    """Share even small work among so many threads."""
    earlier = pcg.set_threads(count)
    with (
        mock.patch("pcg.space.runner.LEAST_ROWS_PER_THREAD", 1),
        mock.patch("pcg.kernels.parts.LEAST_VALUES_PER_THREAD", 50),
    ):
        try:
            yield
        finally:
            pcg.set_threads(earlier)
