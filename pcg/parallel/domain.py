"""How the vectors that an operator acts on are spread over the ranks."""

from typing import NamedTuple

import numpy as np

from pcg.base.arrays import as_vector, magnitude
from pcg.kernels import chosen_kernels
from pcg.kernels.layout import Kernels, Layout
from pcg.parallel.comm import Comm, largest_of, together
from pcg.parallel.ghosts import Selection
from pcg.parallel.renumbering import Renumbering


def kernels_of(comm: Comm) -> Kernels:
    """Return the kernels that this rank chooses. A choice that one rank cannot run is an error on all. Collective."""
    with together(comm):
        return chosen_kernels()


class Domain(NamedTuple):
    """A rank holds entries starts[rank] to starts[rank + 1], in memory that `layout` describes to `kernels`."""

    comm: Comm
    starts: tuple[int, ...]
    dtype: np.dtype
    layout: Layout
    kernels: Kernels
    # If set, a `Vector` is in another order than the arrays that users give and get.
    renumbering: Renumbering | None = None

    @property
    def n(self) -> int:
        return self.starts[-1]

    @property
    def rows(self) -> range:
        return range(self.starts[self.comm.rank], self.starts[self.comm.rank + 1])

    def with_room_for(self, other: "Domain") -> "Domain":
        """Return a domain whose vectors the matrices of both domains can multiply. The two must have the same rows."""
        return self._replace(layout=Layout(*map(max, self.layout, other.layout)))

    def checked(self, values: object, name: str) -> np.ndarray:
        """Convert `values` to this rank's part of a vector, or raise an error on all ranks. Collective."""
        with together(self.comm):
            return self.as_part(values, name)

    def as_part(self, values: object, name: str) -> np.ndarray:
        """Do as `checked` does, inside a `together` block."""
        return as_vector(values, name, len(self.rows), self.dtype, self.comm.size > 1)

    def inward(self, given: np.ndarray) -> np.ndarray:
        """Move values from the user's order into a `Vector`'s. Collective."""
        return self.renumbering.inward(given) if self.renumbering else given

    def outward(self, values: np.ndarray) -> np.ndarray:
        """Move values from a `Vector`'s order into the user's. Collective."""
        return self.renumbering.outward(values) if self.renumbering else values

    def taken_from(self, other: "Domain", values: np.ndarray) -> np.ndarray:
        """Return this rank's part of a vector in the user's order that is spread as in the other domain. Collective."""
        if other.starts == self.starts:
            return values
        return Selection.of_share(self.comm, np.array(other.starts), np.array(self.starts)).of(values)

    def largest(self, values: np.ndarray) -> float:
        """Return the largest magnitude on any rank. Collective."""
        return largest_of(self.comm, magnitude(values))[0]
