"""Reading a run file in order to go on with its run."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from pcg.base.errors import InputError
from pcg.files.record.reader import damaged, open_hdf5, open_run
from pcg.parallel.comm import Comm, together
from pcg.parallel.domain import Domain
from pcg.parallel.partition import scatter


class Command(NamedTuple):
    """What a run file keeps of the command that began its run."""

    options: dict[str, object]
    directory: str
    # Of the contents of the inputs, by the flags that name them.
    fingerprints: dict[str, int]


class Checkpoint(NamedTuple):
    """The part of `/checkpoint` that every rank needs. docs/run-file.md explains it."""

    group: str
    step: int
    coefficients: np.ndarray
    tape: np.ndarray
    sums: np.ndarray
    vector_count: int


@dataclass
class StoppedRun:
    path: Path
    command: Command
    ranks: int
    preconditioner: str
    # Why each finished run ended, by its group.
    reasons: dict[str, str]
    # None if all runs have finished.
    checkpoint: Checkpoint | None
    # Only rank 0 has it open.
    file: h5py.File | None = None

    def first_guess(self, domain: Domain) -> np.ndarray:
        """Return this rank's part of the run's x0, whose own file the run may have replaced. Collective."""
        with together(domain.comm):
            if self.file and "problem/x0" not in self.file:
                raise damaged(self.path, KeyError("problem/x0"))
        return scatter(domain.comm, self.file["problem/x0"] if self.file else None, domain.starts)

    def kept_names(self) -> list[str]:
        """List what the next file takes over: the finished runs, and the vectors so far of the one that stopped."""
        vectors = [f"{self.checkpoint.group}/{name}" for name in "rxz"] if self.checkpoint else []
        return [name for name in [*self.reasons, *vectors] if self.file and name in self.file]


@contextmanager
def open_stopped_run(path: Path, comm: Comm) -> Iterator[StoppedRun]:
    """Open a run file that the run command wrote, for the length of the block. Collective."""
    with ExitStack() as scope:
        file = stopped = None
        with together(comm):
            if comm.rank == 0:
                file = scope.enter_context(open_hdf5(path))
                stopped = _read(path, file)
        stopped = comm.bcast(stopped)
        assert stopped
        stopped.file = file
        yield stopped


def _read(path: Path, file: h5py.File) -> StoppedRun:
    with open_run(path) as opened:
        ranks, preconditioner = opened.ranks, opened.preconditioner
    if "command" not in file.attrs:
        raise InputError(
            f"{path} cannot be resumed, since a program, an earlier release or a run with several right-hand sides "
            "wrote it; pass it to --x0 to start again from its x"
        )
    try:
        checkpoint = _checkpoint(file["checkpoint"]) if file.attrs["interrupted"] else None
        repeats = [each for runs in file.get("repeats", {}).values() for each in runs.values()]
        reasons = {run.name.lstrip("/"): str(run.attrs["reason"]) for run in [*file["runs"].values(), *repeats]}
        if checkpoint:
            del reasons[checkpoint.group]
        command = Command(**json.loads(file.attrs["command"]))
        return StoppedRun(path, command, ranks, preconditioner, reasons, checkpoint)
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, error) from None


def _checkpoint(group: h5py.Group) -> Checkpoint:
    coefficients, tape, sums = (group[name][:] for name in ("coefficients", "tape", "sums"))
    run, step = str(group.attrs["run"]), int(group.attrs["step"])
    return Checkpoint(run, step, coefficients, tape, sums, len(group["vectors"]))
