"""How one rank stops all of them at the same step, with no message of its own.

Every reduction carries one more number, which a rank sets when it wants to stop.
"""

import os
import sys
import threading
from collections.abc import Callable
from typing import ParamSpec

from pcg.parallel.comm import Comm, raise_everywhere

# How long a rank that failed waits for the others to reach a reduction.
PATIENCE_SECONDS = 10.0
P = ParamSpec("P")


class Alarm:
    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.raised = 0  # by this rank
        self.seen = False  # in a reduction, and so by every rank alike
        self._error: Exception | None = None
        self._watchdog: threading.Timer | None = None

    def ring(self) -> None:
        """Ask for a stop. Safe in a signal handler."""
        self.raised = 1
        if self.comm.size == 1:
            self.seen = True

    def guarded(self, function: Callable[P, object]) -> Callable[P, object]:
        """The function, with its errors held back until every rank can raise them."""
        if self.comm.size == 1:
            return function

        def call(*arguments: P.args, **keywords: P.kwargs) -> None:
            try:
                function(*arguments, **keywords)
            except Exception as error:
                self._hold(error)

        return call

    def raise_held_error(self) -> None:
        """Collective."""
        try:
            raise_everywhere(self.comm, self._error)
        finally:
            self._error = None
            if self._watchdog:
                self._watchdog.cancel()

    def _hold(self, error: Exception) -> None:
        self.ring()
        if self._error is None:
            self._error = error
            # The others may be inside the same function, waiting for a message from this rank.
            self._watchdog = threading.Timer(PATIENCE_SECONDS, self._end_job)
            self._watchdog.daemon = True
            self._watchdog.start()

    def _end_job(self) -> None:
        print(
            f"pcg: error: rank {self.comm.rank} failed and the others do not answer: "
            f"{type(self._error).__name__}: {self._error}",
            file=sys.stderr,
            flush=True,
        )
        # Launchers end a job when a rank leaves without finalizing; MPI_Abort needs the main thread.
        os._exit(3)
