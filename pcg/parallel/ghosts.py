"""The entries of a distributed array that a rank uses: its own, and ghosts, which are copies of other ranks'."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from pcg.base.arrays import distinct, read_only
from pcg.kernels.layout import Layout
from pcg.parallel.comm import Comm
from pcg.parallel.neighbours import ask, swap

_NONE = np.zeros(0, np.int64)
_SPAN_PER_LOOKUP = 4


class GhostMap:
    """Gives each entry that a rank uses a place in `layout`, and knows which ranks exchange which entries.

    Rank r owns the global numbers from starts[r] to before starts[r + 1]. Those of `numbers` that this rank does not
    own become its ghosts. Multigrid's set-up and the solver's vectors use the same places.
    """

    def __init__(self, comm: Comm, starts: np.ndarray, numbers: np.ndarray) -> None:
        self.comm, self.starts = comm, starts
        self._first, self._last = starts[comm.rank : comm.rank + 2].tolist()
        remote = self._find_ghosts(numbers)
        self.ghosts = distinct(numbers[remote]).astype(np.int64) if len(remote) else _NONE
        below = int(self.ghosts.searchsorted(self._first)) if len(remote) else 0
        self.layout = layout = Layout(self._last - self._first, below, len(self.ghosts) - below)
        self.own, self.size = slice(layout.first, layout.first + layout.rows), layout.size
        # The places that each neighbour fills.
        self.receives: dict[int, slice] = {}
        self.ghost_places = places = np.arange(len(self.ghosts))
        if len(remote):
            places[below:] += layout.above_start - below
            cuts = enumerate(pairwise(self.ghosts.searchsorted(starts).tolist()))
            self.receives = {rank: slice(places[low], places[high - 1] + 1) for rank, (low, high) in cuts if low < high}

    @cached_property
    def sends(self) -> dict[int, np.ndarray]:
        """The own entries that each neighbour needs, counted from the first. Collective, the first time."""
        if self.comm.size == 1:
            return {}
        wanted = ask(self.comm, {rank: self.numbers(np.r_[span]) for rank, span in self.receives.items()})
        return {rank: (numbers - self._first).astype(np.intp) for rank, numbers in wanted.items()}

    def occupied(self) -> np.ndarray:
        """Return all the places but those in the layout's gaps."""
        return np.append(self.ghost_places, np.r_[self.own])

    def places(self, numbers: np.ndarray, remote: np.ndarray | None = None) -> np.ndarray:
        """Translate global numbers to places. `remote` says where the ghosts are among them, if that is known."""
        remote = self._find_ghosts(numbers) if remote is None else remote
        places = numbers + (self.own.start - self._first)
        if len(remote) and self.ghosts[-1] - self.ghosts[0] <= _SPAN_PER_LOOKUP * len(remote):
            # Where many entries are remote, a table is both small beside them and far faster.
            table = np.zeros(self.ghosts[-1] - self.ghosts[0] + 1, np.int32)
            table[self.ghosts - self.ghosts[0]] = self.ghost_places
            places[remote] = table[numbers[remote] - int(self.ghosts[0])]
        elif len(remote):
            places[remote] = self.ghost_places[np.searchsorted(self.ghosts, numbers[remote])]
        return places

    def numbers(self, places: np.ndarray) -> np.ndarray:
        """Translate places to global numbers."""
        numbers = places.astype(np.int32 if self.starts[-1] < 2**30 else np.int64) + (self._first - self.own.start)
        if self.receives:
            remote = np.flatnonzero(self.are_ghosts(places))
            at, (_, below, _) = places[remote], self.layout
            numbers[remote] = self.ghosts[np.where(at < below, at, at - (self.layout.above_start - below))]
        return numbers

    def are_ghosts(self, places: np.ndarray) -> np.ndarray:
        return (places < self.own.start) | (places >= self.own.stop)

    def spread(self, own: np.ndarray) -> np.ndarray:
        """Add the ghosts to this rank's own values. The result has a value, or a row, for every place. Collective.

        It may be a view of `own`, and is only to be read.
        """
        if self.comm.size == 1:
            return read_only(np.ascontiguousarray(own))
        values = np.zeros((self.size, *own.shape[1:]), own.dtype)
        values[self.own] = own
        self.refresh(values)
        return values

    def refresh(self, values: np.ndarray) -> None:
        """Bring the ghosts of such an array up to date, in place. Collective."""
        if self.comm.size == 1:
            return
        own = values[self.own]
        arrived = swap(self.comm, {rank: own[rows] for rank, rows in self.sends.items()}, self.receives, values)
        for span, piece in zip(self.receives.values(), arrived, strict=True):
            values[span] = piece

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Add every rank's ghosts to their owners' entries, in place, and return this rank's own. Collective."""
        own = values[self.own]
        arrived = swap(self.comm, {rank: values[span] for rank, span in self.receives.items()}, self.sends, values)
        for rows, piece in zip(self.sends.values(), arrived, strict=True):
            own[rows] += piece
        return own

    def _find_ghosts(self, numbers: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return _NONE
        return np.flatnonzero((numbers < self._first) | (numbers >= self._last))


class Selection:
    """Fetches the entries with the given global numbers from any array that is spread by `starts`."""

    def __init__(self, comm: Comm, starts: np.ndarray, numbers: np.ndarray) -> None:
        self.ghost_map = GhostMap(comm, starts, numbers)
        self.places = self.ghost_map.places(numbers)

    @classmethod
    def of_share(cls, comm: Comm, starts: np.ndarray, new_starts: np.ndarray) -> "Selection":
        """Select the entries that this rank owns by `new_starts`."""
        return cls(comm, starts, np.arange(*new_starts[comm.rank : comm.rank + 2]))

    def of(self, own: np.ndarray) -> np.ndarray:
        """Fetch the selected entries of the array of which this rank holds the part `own`. Collective."""
        return self.ghost_map.spread(own)[self.places]
