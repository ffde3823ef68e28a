"""A record from which a solve can be brought back to the step at which it stopped, on any number of ranks.

A variant keeps its scalars in its generator, and the convergence test has many of its own. None of them is saved. They
depend only on the numbers that the ranks have agreed on, such as inner products, and those go on a tape. To resume, the
same solve runs again with its sweeps switched off, and takes those numbers from the tape. Then the vectors are loaded.
"""

from array import array
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pcg.base.errors import InputError
from pcg.parallel.comm import Comm
from pcg.space.formulas import Vector

if TYPE_CHECKING:
    from pcg.space.reduction import Reduction
    from pcg.space.workspace import Sweep

T = TypeVar("T")


class ReplayError(InputError):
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
        # In the order of their first use. A variant may sum one only in a later step.
        self._reductions: dict[Reduction, None] = {}
        self._position = 0
        # What happens inside a sweep is skipped with it, and so stays off the tape.
        self._is_in_a_sweep = False

    def through(self, agree: Callable[[], Sequence[float]], length: int) -> list[float]:
        """Return the first `length` numbers that a collective call gives, or else gave."""
        if self.is_playing:
            self._position += length
            if self._position > len(self.numbers):
                raise ReplayError
            return self.numbers[self._position - length : self._position].tolist()
        numbers = list(agree()[:length])
        if not self._is_in_a_sweep:
            self.numbers.fromlist(numbers)
        return numbers

    def unless_playing(self, call: Callable[[], T], instead: T) -> Callable[[], T]:
        return lambda: instead if self.is_playing else call()

    def switched(self, sweep: "Sweep", sums: "Reduction") -> "Sweep":
        """Return a sweep that does nothing while the tape plays."""

        def run(*scalars: float) -> "Reduction":
            if self._is_in_a_sweep:
                return sweep(*scalars)
            self._reductions[sums] = None
            if not self.is_playing:
                self._is_in_a_sweep = True
                sweep(*scalars)
                self._is_in_a_sweep = False
            return sums

        return run

    def latest_sums(self, comm: Comm) -> np.ndarray:
        """Sum every sweep's latest inner products over the ranks, and return their bits. Collective."""
        with np.errstate(all="ignore"):
            totals = [comm.allreduce(each.slots.ravel().copy()) for each in self._reductions if each.slots.size]
        return np.concatenate([total.view(np.int64) for total in totals])

    def stop_playing(self, comm: Comm, latest_sums: np.ndarray) -> None:
        """Switch the sweeps on. Rank 0 takes the sums as its share, and the other ranks' shares are still zero."""
        ends = np.cumsum([each.slots.size for each in self._reductions])
        if (self._position, ends[-1]) != (len(self.numbers), len(latest_sums)):
            raise ReplayError
        if comm.rank == 0:
            for each, bits in zip(self._reductions, np.split(latest_sums, ends[:-1]), strict=True):
                each.slots[:] = bits.view(each.slots.dtype).reshape(each.slots.shape)
        self.is_playing = False
