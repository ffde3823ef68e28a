"""Ending the whole job from one rank. Under srun, a rank that merely exits leaves the others waiting."""

import math
import signal
import sys
import time
from contextlib import suppress
from types import TracebackType

from pcg.base.environment import seconds_in
from pcg.base.errors import InputError

_ABORT_SECONDS = 10
# The launcher needs a moment to pass on what was printed.
_LAST_WORDS_SECONDS = 0.1
# Ranks often fail alike, and each should get to close its files and say so.
_OTHER_FAILURES_SECONDS = 0.5


def chosen_patience() -> float | None:
    """Return how long the user lets a failed rank wait for the others, or None. With infinity, no job is ever ended."""
    return seconds_in("PCG_FAILURE_TIMEOUT")


def end_job(status: int) -> None:
    """End all ranks with this exit status. It does not return, and any thread may call it."""
    from mpi4py import MPI

    # If MPI hangs too, this at least kills the rank.
    if hasattr(signal, "alarm"):
        signal.alarm(_ABORT_SECONDS)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    time.sleep(_LAST_WORDS_SECONDS)
    # On any other communicator, MPICH does not tell the launcher.
    MPI.COMM_WORLD.Abort(status)


def end_job_on_uncaught_errors() -> None:
    """Make an uncaught error end the job.

    Python would otherwise wait in MPI_Finalize for ranks that wait for this one.
    """
    show = sys.excepthook

    def show_and_end(kind: type[BaseException], error: BaseException, where: TracebackType | None) -> None:
        show(kind, error, where)
        if _ends_the_program(where) and _has_other_ranks() and not _is_told_to_wait():
            time.sleep(_OTHER_FAILURES_SECONDS)
            end_job(1)

    sys.excepthook = show_and_end


def _ends_the_program(where: TracebackType | None) -> bool:
    """Tell whether the error has left the outermost frame of Python's own main program.

    C code also prints errors through the hook, and then goes on. A program that embeds Python has no `orig_argv`.
    """
    if where is None or where.tb_frame.f_back or not sys.orig_argv:
        return False
    return where.tb_frame.f_code.co_name in ("<module>", "_run_module_as_main")


def _has_other_ranks() -> bool:
    MPI = sys.modules.get("mpi4py.MPI")
    return bool(MPI and MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1)


def _is_told_to_wait() -> bool:
    at_a_prompt = hasattr(sys, "ps1") or bool(sys.flags.inspect)
    with suppress(InputError):
        return at_a_prompt or chosen_patience() == math.inf
    return at_a_prompt
