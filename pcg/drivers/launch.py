"""Running a command on every rank, so that a failure gives one message and leaves no rank waiting."""

import atexit
import io
import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

from pcg.base.command_line import BAD_INPUT, DONE, report, status_of, warnings_as_notes
from pcg.base.cores import usable_cores
from pcg.base.errors import InputError
from pcg.drivers.launchers import is_meant_serial, mismatch, parallel_launch, without_library
from pcg.parallel.comm import ALONE, Comm, as_mpi, meet, private_comm
from pcg.parallel.ending import chosen_patience, end_job

if TYPE_CHECKING:
    from mpi4py import MPI

# How long a rank that failed waits to learn whether the others did too.
_PATIENCE_SECONDS = 4.0
# Processes that MPI has not joined cannot wait for each other, so they allow this long for the slowest.
_SKEW_SECONDS = 2.0


def on_all_ranks(command: Callable[[Comm], int]) -> int:
    """Run a command on all ranks, and return its exit status, which is the same on all. Only rank 0 prints."""
    try:
        comm = _ranks_of_the_job()
    except InputError as refusal:
        launch = parallel_launch(os.environ)
        if launch and launch.is_first:
            report(refusal)
        atexit.register(_keep_exit_status, _SKEW_SECONDS)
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
        atexit.register(_keep_exit_status)
    return status


def _keep_exit_status(wait_seconds: float = 0) -> None:
    """Ignore SIGTERM at exit.

    A launcher may send it to all at the first bad exit, and would report it as the job's status.
    """
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    time.sleep(wait_seconds)


def world() -> "MPI.Intracomm":
    """Start MPI, without locks if possible, and return COMM_WORLD.

    With locks a small reduction takes twice as long, and only one thread calls MPI here.
    """
    import mpi4py

    if "mpi4py.MPI" not in sys.modules and not is_crowded(os.environ):
        mpi4py.rc.thread_level = "funneled"
    from mpi4py import MPI

    return MPI.COMM_WORLD


def is_crowded(environment: Mapping[str, str]) -> bool:
    """Tell whether there are more ranks than cores.

    MPI with locks is then far faster, since its waiting ranks give up the processor.
    """
    # A rank that mpiexec has bound to a core has that to itself.
    is_bound = environment.get("HYDRA_USER_PROVIDED_BINDING") == "1"
    return int(environment.get("MPI_LOCALNRANKS", 1)) > usable_cores(os.getppid() if is_bound else 0)


def _ranks_of_the_job() -> Comm:
    if is_meant_serial(os.environ):
        return ALONE
    launch = parallel_launch(os.environ)
    try:
        # mpi4py warns of some launchers that do not match, once in every process; we say it once.
        with warnings.catch_warnings(action="ignore"):
            comm = private_comm(world())
    except (ImportError, RuntimeError) as error:
        if launch:
            raise InputError(without_library(launch, error)) from None
        return ALONE
    if launch and comm is ALONE:
        from mpi4py import MPI

        vendor, version = MPI.get_vendor()
        # Cray's library can pass for MPICH, whose interface it has.
        is_cray = "CRAY MPICH" in MPI.Get_library_version()
        raise InputError(mismatch(launch, "Cray MPICH" if is_cray else f"{vendor} {version[0]}.{version[1]}"))
    return comm
