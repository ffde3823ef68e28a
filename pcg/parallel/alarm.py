"""How one rank stops all of them at the same step, with no message of its own.

Every reduction carries one more number, which a rank sets when it wants to stop.
"""

import sys
import threading
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING, ParamSpec

from pcg.parallel.comm import Comm, arrives, as_mpi, failure_comm, first_error
from pcg.parallel.ending import chosen_patience, end_job

if TYPE_CHECKING:
    from mpi4py import MPI

P = ParamSpec("P")
# By default a rank that failed waits this long for the others, or this many of the longest intervals so far.
_LEAST_PATIENCE_SECONDS = 10.0
_PATIENCE_IN_INTERVALS = 10
# Ranks that fail alike do so within one interval, or within this.
_LEAST_SKEW_SECONDS = 0.25
_FAILED = 3
# A rank enters one barrier for each failure, so a barrier completes only if all ranks have failed as often.
# They are kept by communicator, since one solve may run inside another.
_barriers: "dict[int, list[MPI.Request]]" = {}


class Alarm:
    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.raised = 0  # by this rank
        self.seen = False  # in a reduction, and so by every rank alike
        self._error: Exception | None = None
        self.watchdog = Watchdog(comm)
        self._is_held = self._has_rung = False

    @property
    def holds_error(self) -> bool:
        return self._error is not None

    def ring(self) -> None:
        """Ask all ranks to stop. It is safe to call this in a signal handler."""
        if self._is_held:
            self._has_rung = True
            return
        self.raised = 1
        if self.comm.size == 1:
            self.seen = True

    def hold(self) -> None:
        """Put off any request to stop until `release`. A solve cannot stop while it is being resumed."""
        self._is_held = True
        self._has_rung |= bool(self.raised)
        self.raised, self.seen = 0, False

    def release(self) -> None:
        self._is_held = False
        if self._has_rung:
            self.ring()

    def guarded(self, function: Callable[P, object]) -> Callable[P, object]:
        """Wrap a function, so that its errors are held back until every rank can raise them.

        A single process raises them at once, but for a division by zero, which would pass for the variant's own.
        """
        is_alone = self.comm.size == 1
        held = ZeroDivisionError if is_alone else Exception

        def call(*arguments: P.args, **keywords: P.kwargs) -> None:
            if not is_alone:
                self.watchdog.note_call()
            try:
                function(*arguments, **keywords)
            except held as error:
                self.ring()
                if self._error is None:
                    self._error = error
                if not is_alone:
                    self.watchdog.note_failure(self._error)

        return call

    def raise_held_error(self) -> None:
        """Raise on all ranks the error that any of them has held back. Collective."""
        error, self._error = first_error(self.comm, self._error), None
        if error is not None:
            self.raised, self.seen = 0, False
            self.watchdog.stand_down()
            raise error


class Watchdog:
    """After an error in a user's function, the other ranks may wait inside it forever. This ends the job then."""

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
