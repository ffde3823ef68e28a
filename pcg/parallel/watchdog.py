"""After an error in a user's function, the other ranks may wait inside it forever. This ends the job then."""

import sys
import threading
from time import monotonic
from typing import TYPE_CHECKING

from pcg.parallel.comm import Comm, arrives, as_mpi, failure_comm
from pcg.parallel.ending import chosen_patience, end_job

if TYPE_CHECKING:
    from mpi4py import MPI

# By default a rank that failed waits this long for the others, or this many of the longest intervals so far.
_LEAST_PATIENCE_SECONDS = 10.0
_PATIENCE_IN_INTERVALS = 10
# Ranks that fail alike do so within one interval, or within this.
_LEAST_SKEW_SECONDS = 0.25
_FAILED = 3
# A rank enters one barrier for each failure, so a barrier completes only if all ranks have failed as often.
# They are kept by communicator, since one solve may run inside another.
_barriers: "dict[int, list[MPI.Request]]" = {}


class Watchdog:
    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._chosen_patience = chosen_patience() if comm.size > 1 else None
        # An interval is the time from one call of a user's function to the next.
        self._last_call: float | None = None
        self._longest_interval = 0.0
        self._timer: threading.Timer | None = None

    def note_call(self) -> None:
        now = monotonic()
        if self._last_call is not None and now - self._last_call > self._longest_interval:
            self._longest_interval = now - self._last_call
        self._last_call = now

    def note_failure(self, error: Exception) -> None:
        self.note_call()
        barrier = as_mpi(failure_comm(self._comm)).Ibarrier()
        _barriers.setdefault(id(self._comm), []).append(barrier)
        if self._timer or arrives(barrier, max(_LEAST_SKEW_SECONDS, self._longest_interval)):
            return
        patience = self._chosen_patience or max(
            _LEAST_PATIENCE_SECONDS, _PATIENCE_IN_INTERVALS * self._longest_interval
        )
        self._timer = threading.Timer(min(patience, threading.TIMEOUT_MAX), self._give_up, (error, patience))
        self._timer.daemon = True
        self._timer.start()

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._last_call = None

    def stand_down(self) -> None:
        """Stop the countdown, once all ranks have met after a failure. Collective."""
        self.cancel()
        barriers = _barriers.pop(id(self._comm), [])
        for _ in range(self._comm.allreduce(len(barriers), op=max) - len(barriers)):
            barriers.append(as_mpi(failure_comm(self._comm)).Ibarrier())
        for barrier in barriers:
            barrier.Wait()

    def _give_up(self, error: Exception, patience: float) -> None:
        print(
            f"pcg: error: rank {self._comm.rank} failed, and the others have not answered in {patience:.3g} s "
            f"(PCG_FAILURE_TIMEOUT sets that): {type(error).__name__}: {error}",
            file=sys.stderr,
        )
        end_job(_FAILED)
