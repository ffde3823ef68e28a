"""A record from which a solve can be brought back to the step at which it stopped, on any number of ranks.

A variant keeps its scalars in its generator, and the convergence test has many of its own. None of them is saved. They
depend only on the numbers that the ranks have agreed on, such as inner products, and those go on a tape. To resume, the
same solve runs again with its sweeps switched off, and takes those numbers from the tape. Then the vectors are loaded.

So no variant has code for resuming, but all steps must keep two rules. A number that depends on a vector must come from
a sweep, or from `Workspace.largest`. And values that outlive a step must be in a vector of the workspace.
"""

from array import array
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from pcg.base.errors import InputError
from pcg.parallel.comm import Comm
from pcg.space.formulas import Vector

P = ParamSpec("P")
T = TypeVar("T")


class ResumeError(InputError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "the run cannot be resumed, since its steps do not repeat: another version of pcg wrote it, or a variant "
            "decides by more than its inner products; pass it to --x0 to start again from its x"
        )


class Tape:
    """Records one solve. If it is given the `numbers` of a solve that stopped at `step`, it first plays those."""

    def __init__(self, numbers: np.ndarray | None = None, step: int = 0) -> None:
        self.numbers = array("d", b"" if numbers is None else numbers.tobytes())
        self.is_playing, self.first_live_step = numbers is not None, step
        # Those that may carry values from one step to the next, in the order in which they were made.
        self.vectors: list[Vector] = []
        # This rank's shares of each sweep's inner products, likewise. A variant may sum them only in a later step.
        self._shares: list[np.ndarray] = []
        self._position = 0
        self._is_off_the_record = False

    def recorded(self, agree: Callable[[], list[float]], length: int) -> Callable[[], list[float]]:
        """Wrap a collective call that gives `length` numbers. While the tape plays, they come from that instead."""
        keep = self.numbers.fromlist

        def call() -> list[float]:
            if self.is_playing:
                return self._next(length)
            numbers = agree()
            if not self._is_off_the_record:
                keep(numbers)
            return numbers

        return call

    def unless_playing(self, call: Callable[P, T], instead: T) -> Callable[P, T]:
        """Wrap a call, so that it is skipped while the tape plays."""
        if not self.is_playing:
            return call
        return lambda *arguments, **keywords: instead if self.is_playing else call(*arguments, **keywords)

    def off_the_record(self, call: Callable[[], object]) -> Callable[[], None]:
        """Wrap a function that a sweep calls. It is skipped with the sweep, so its own sums must stay off the tape."""

        def unrecorded() -> None:
            before, self._is_off_the_record = self._is_off_the_record, True
            call()
            self._is_off_the_record = before

        return unrecorded

    def keep(self, shares: np.ndarray) -> None:
        if not self._is_off_the_record:
            self._shares.append(shares)

    def latest_sums(self, comm: Comm) -> np.ndarray:
        """Sum every sweep's latest inner products over the ranks, and return their bits. Collective."""
        with np.errstate(all="ignore"):
            totals = [comm.allreduce(shares.ravel().copy()) for shares in self._shares if shares.size]
        return np.concatenate([total.view(np.int64) for total in totals])

    def stop_playing(self, comm: Comm, latest_sums: np.ndarray) -> None:
        """Switch the sweeps on. Rank 0 takes the sums as its share, and the other ranks' shares are still zero."""
        ends = np.cumsum([shares.size for shares in self._shares])
        if (self._position, ends[-1]) != (len(self.numbers), len(latest_sums)):
            raise ResumeError
        if comm.rank == 0:
            for shares, bits in zip(self._shares, np.split(latest_sums, ends[:-1]), strict=True):
                shares[:] = bits.view(shares.dtype).reshape(shares.shape)
        self.is_playing = False

    def _next(self, length: int) -> list[float]:
        self._position += length
        if self._position > len(self.numbers):
            raise ResumeError
        return self.numbers[self._position - length : self._position].tolist()
