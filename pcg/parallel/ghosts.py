"""The entries of a distributed array that a rank uses during set-up: its own, and some ghosts of other ranks'."""

from functools import cached_property

import numpy as np

from pcg.base.arrays import distinct
from pcg.parallel.comm import Comm
from pcg.parallel.halo import Halo
from pcg.parallel.neighbours import swap


class GhostMap:
    """Gives them places from 0, in their global order. `numbers` are any that it must cover."""

    def __init__(self, comm: Comm, starts: np.ndarray, numbers: np.ndarray) -> None:
        self.comm, self.starts = comm, starts
        self._first, self._last = starts[comm.rank : comm.rank + 2].tolist()
        self.ghosts = distinct(numbers[self._are_ghosts(numbers)]).astype(np.int64)
        below = int(np.searchsorted(self.ghosts, self._first))
        self.own = slice(below, below + self._last - self._first)
        self.size = self._last - self._first + len(self.ghosts)

    @cached_property
    def halo(self) -> Halo:
        """Collective, the first time."""
        return Halo(self.comm, self.starts, self.ghosts)

    def numbers(self) -> np.ndarray:
        """The global number at each place."""
        below, above = np.split(self.ghosts, [self.own.start])
        return np.concatenate([below, np.arange(self._first, self._last), above])

    def places(self, numbers: np.ndarray) -> np.ndarray:
        places, remote = numbers + (self.own.start - self._first), self._are_ghosts(numbers)
        index = np.searchsorted(self.ghosts, numbers[remote])
        places[remote] = np.where(index < self.own.start, index, index + self._last - self._first)
        return places

    def spread(self, own: np.ndarray) -> np.ndarray:
        """A copy with the ghosts' values around it, along the first axis. Collective."""
        values = np.empty((self.size, *own.shape[1:]), own.dtype)
        values[self.own] = own
        self.refresh(values)
        return values

    def refresh(self, values: np.ndarray) -> None:
        """Brings the ghosts' values up to date in place. Collective."""
        halo, own = self.halo, values[self.own]
        arrived = swap(self.comm, {rank: own[rows] for rank, rows in halo.sends.items()}, halo.receives, values)
        for span, piece in zip(halo.receives.values(), arrived, strict=True):
            start = span.start if span.start < self.own.start else span.start + len(own)
            values[start : start + len(piece)] = piece

    def _are_ghosts(self, numbers: np.ndarray) -> np.ndarray:
        return np.flatnonzero((numbers < self._first) | (numbers >= self._last))


class Selection:
    """The entries with some global numbers, from any array that is spread by `starts`."""

    def __init__(self, comm: Comm, starts: np.ndarray, numbers: np.ndarray) -> None:
        self.reach = GhostMap(comm, starts, numbers)
        self.places = self.reach.places(numbers)

    def of(self, own: np.ndarray) -> np.ndarray:
        """Collective."""
        return self.reach.spread(own)[self.places]
