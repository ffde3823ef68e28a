"""`make test` runs these under MPICH, and `make test-petsc` under Open MPI."""

import os
import signal

import pytest
from support import as_object, run, solving

from pcg.analysis import open_run


@pytest.mark.parametrize(
    ("name", "receiver"),
    [("SIGUSR1", "launcher"), ("SIGTERM", "all ranks"), ("SIGINT", "all ranks"), ("SIGUSR1", "one rank")],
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
