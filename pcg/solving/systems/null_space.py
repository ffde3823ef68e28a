"""The null space that a user declares, and the projection that removes it from a vector."""

import math
from collections.abc import Sequence

import numpy as np

from pcg.base.errors import InputError, note
from pcg.space.formulas import Map, Vector
from pcg.space.lines import Call
from pcg.space.probes import Probes
from pcg.space.workspace import Sweep, Workspace

# What is left of a vector that the earlier ones span, if they were given in single precision.
_DEPENDENT = 1e-6
# A q over the product with a random vector, up to which q is null. It allows for single precision too.
_NULL = 1e-5
_ROUNDING = 1e-12


class NullSpace:
    """An orthonormal basis for the span of `vectors`, which are this rank's parts. Its methods are collective."""

    def __init__(self, work: Workspace, vectors: Sequence[np.ndarray]) -> None:
        self._work, self._probes = work, Probes(work)
        self._basis: list[Vector] = []
        self._sweeps: dict[tuple[Vector, int], Sweep] = {}
        self._scratch = work.vector()
        for vector in vectors:
            self.extend(vector)

    def extend(self, vector: np.ndarray) -> np.ndarray | None:
        """Add a vector to the span. Returns the new unit vector that it brings, or None if it brings none."""
        direction = self._probes.normalized(vector)
        if direction is None:
            return None
        rest = self.without(direction)
        length = self._norm(rest)
        if not length > _DEPENDENT * self._norm(direction):
            return None
        # Inner products are real, so each complex direction is two.
        for factor in (1, 1j) if self._work.domain.dtype.kind == "c" else (1,):
            self._basis.append(self._work.vector(factor * rest / length))
        return rest / length

    def remove_from(self, vector: Vector) -> None:
        """Project the null space out of a vector in place, with one reduction."""
        if self._basis:
            # It is often a part of M.
            with self._work.tally.paused():
                shares = self._shares(vector)().reduce()
            with np.errstate(all="ignore"):
                for share, q in zip(shares, self._basis, strict=True):
                    vector.local[:] -= share * q.values

    def remove_in_sweep(self, vector: Vector) -> None:
        """Add `remove_from` as a line to the sweep that is being written."""
        vector.trace().add_assignment(Call("preconditioner", lambda: self.remove_from(vector)))

    def without(self, values: np.ndarray) -> np.ndarray:
        """Return a copy without its part in the null space. It projects twice, since most of the values may cancel."""
        self._scratch.local[:] = values
        self.remove_from(self._scratch)
        self.remove_from(self._scratch)
        return self._scratch.values.copy()

    def given_without(self, values: np.ndarray) -> np.ndarray:
        """Do as `without` does, for values in the user's order."""
        return self._work.domain.outward(self.without(self._work.domain.inward(values)))

    def share_of(self, values: np.ndarray) -> float:
        """Return the norm of the values' part in the null space, over their whole norm."""
        direction = self._probes.normalized(values)
        return 0.0 if direction is None else self._norm(direction - self.without(direction)) / self._norm(direction)

    def require_null(self, A: Map) -> None:
        """Raise an error unless A maps the basis to zero.

        A wrong null space would give a wrong x that passes for converged.
        """
        probes, largest = self._probes, self._work.largest
        typical = largest(probes.image(A, probes.scrambled(np.ones(len(self._scratch.values)))))
        for q in self._basis:
            image = largest(probes.image(A, q.values)) / largest(q.values)
            if image > _NULL * typical:
                raise InputError(
                    f"the null space is not one of this matrix: A times one of its vectors is {image / typical:.1g} "
                    "times as large as for a random vector; give none if the boundary conditions fix the solution"
                )

    def _norm(self, values: np.ndarray) -> float:
        return math.sqrt(self._probes.dot(values, values))

    def _shares(self, vector: Vector) -> Sweep:
        key = vector, len(self._basis)
        if key not in self._sweeps:
            self._sweeps[key] = self._work.sweep(lambda: tuple(q @ vector for q in self._basis))
        return self._sweeps[key]


def note_removed_share(share: float, rtol: float) -> None:
    """Note that this share of b was removed, unless it is below the tolerance and so makes no difference."""
    if share > max(rtol, _ROUNDING):
        note(
            f"{share:.2g} of b's norm lies in the null space, where no x can match it; that part is removed, "
            "and x is the least-squares solution"
        )
