"""How one rank stops all of them at the same step, with no message of its own.

Every reduction carries one more number, which a rank sets when it wants to stop.
"""

from collections.abc import Callable
from typing import ParamSpec

from pcg.parallel.comm import Comm, first_error
from pcg.parallel.watchdog import Watchdog

P = ParamSpec("P")


class Alarm:
    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.raised = 0  # by this rank
        self.seen = False  # in a reduction, and so by every rank alike
        self._error: Exception | None = None
        self.watchdog = Watchdog(comm)
        self._is_held = self._has_rung = False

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
