"""Running a command on every rank, so that a failure gives one message and leaves no rank waiting."""

import io
import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

from pcg.drivers.commands import BAD_INPUT, DONE, report, status_of, tell, warnings_as_notes
from pcg.drivers.launchers import launcher_mismatch
from pcg.parallel.comm import ALONE, Comm, as_mpi, meet, private_comm
from pcg.parallel.ending import chosen_patience, end_job

if TYPE_CHECKING:
    from mpi4py import MPI

# How long a rank that failed waits to learn whether the others did too.
_PATIENCE_SECONDS = 4.0


def on_all_ranks(command: Callable[[Comm], int]) -> int:
    """Only rank 0 prints. Returns the exit status, the same on all ranks."""
    comm = _world_or_alone()
    mismatch = launcher_mismatch(os.environ) if comm.size == 1 else None
    if mismatch:
        if mismatch.speaks:
            tell("error", mismatch.message)
        else:
            # A launcher may end the job at the first exit, before the message is out.
            time.sleep(2)
        return BAD_INPUT
    # The other ranks may be inside any collective of `comm` when one fails.
    last_words = comm if comm is ALONE else as_mpi(comm).Dup()
    error, patience = None, _PATIENCE_SECONDS
    try:
        patience = chosen_patience() or patience
        with warnings_as_notes(comm.rank == 0), redirect_stdout(io.StringIO() if comm.rank else sys.stdout):
            status = command(comm)
    except SystemExit as leaving:  # --help
        status = int(leaving.code or DONE)
    except (Exception, KeyboardInterrupt) as raised:
        error, status = raised, status_of(raised)

    # Higher ranks wait longer, so that of several failures only the first is told.
    met = meet(last_words, math.inf if error is None else patience + 0.5 * math.log2(1 + comm.rank))
    if error is not None and not met:
        report(error, f" on rank {comm.rank}")
        end_job(status)
    first_failed = last_words.allreduce(comm.size if error is None else comm.rank, op=min)
    if error is not None and comm.rank == first_failed:
        report(error)
    status = last_words.allreduce(status, op=max)
    if last_words is not ALONE:
        as_mpi(last_words).Free()
    return status


def world() -> "MPI.Intracomm":
    """COMM_WORLD. A locked MPI takes twice as long over a small reduction, and only one thread calls it here."""
    import mpi4py

    # With more ranks than cores the locked MPI is far faster, since its waiting ranks give up the processor.
    crowded = int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1)
    if "mpi4py.MPI" not in sys.modules and not crowded:
        mpi4py.rc.thread_level = "funneled"
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _world_or_alone() -> Comm:
    try:
        # mpi4py warns of some launchers that do not match, once in every process; we say it once.
        with warnings.catch_warnings(action="ignore"):
            return private_comm(world())
    except (ImportError, RuntimeError):
        return ALONE
