"""The first guess with the least A-norm error that earlier solutions can give.

Fischer, "Projection techniques for iterative solution of Ax = b with successive right-hand sides". Rotations keep the
basis ordered by age, so that the oldest solution can be dropped, as in Austin, Chalmers and Warburton, "Initial guesses
for sequences of linear systems in a GPU-accelerated incompressible flow solver".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcg.solving.one_solve import Solve
from pcg.solving.set_up import SetUp
from pcg.space.formulas import Scalar
from pcg.space.lines import Dots

# Of a solution's squared A-norm. If the others span it to within this, what is left is rounding.
_DEPENDENT = 1e-26
# Gram-Schmidt is repeated while more than half of a vector's squared norm cancels.
_MOST_PASSES = 3


class Memory(NamedTuple):
    """All that the next guess depends on."""

    basis: list[np.ndarray]
    inherited: Sequence[np.ndarray]
    sign: float


class EarlierSolutions:
    """An A-orthonormal basis, whose first k vectors span the last k solutions. Its methods are collective.

    The vectors that are not in use yet are zero. All sums are the workspace's own, and so as reproducible as they are.
    `inherited` are the `vectors` of an earlier matrix's basis.
    """

    def __init__(self, set_up: SetUp, count: int, inherited: Sequence[np.ndarray] = ()) -> None:
        self._domain, self._inherited, work = set_up.work.domain, inherited, set_up.work
        A, x, r = set_up.reduced.operator.map, set_up.space.x, set_up.true_residual
        self._x, self._r = x, r
        self._basis = basis = [work.vector() for _ in range(count)]
        self._new, image = new, _ = work.vector(), work.vector()
        # It is -1 for a function that is negative definite.
        self._sign = 1.0
        # The latest guess's, in this basis.
        self._coordinates = np.zeros(count)

        def add_to_x(*shares: Scalar) -> None:
            x[:] = sum((share * q for share, q in zip(shares, basis, strict=True)), x)

        def subtract(shares: Sequence[Scalar]) -> None:
            new[:] = sum((-share * q for share, q in zip(shares, basis, strict=True)), new)

        # Each of these two begins with a subtraction, which then needs no pass over the basis of its own.
        def measure(*shares: Scalar) -> Dots:
            subtract(shares)
            image[:] = A @ new
            return tuple(vector @ image for vector in (new, *basis))

        def rotate(scale: Scalar, *numbers: Scalar) -> None:
            shares, cosines, sines = numbers[:count], numbers[count::2], numbers[count + 1 :: 2]
            subtract(shares)
            new[:] = scale * new
            for k in reversed(range(count)):
                if k + 1 < count:
                    basis[k + 1][:] = cosines[k] * new - sines[k] * basis[k]
                (new if k else basis[0])[:] = sines[k] * new + cosines[k] * basis[k]

        self._shares_of_error = work.sweep(lambda: tuple(q @ r for q in basis))
        self._add_to_x, self._measure = (work.sweep(each, scalars=count) for each in (add_to_x, measure))
        self._rotate = work.sweep(rotate, scalars=1 + 3 * count)

    def vectors(self) -> Sequence[np.ndarray]:
        """Return this rank's parts of the basis, in the user's order."""
        return self._inherited or [self._domain.outward(q.local) for q in self._basis]

    def memory(self) -> Memory:
        return Memory([q.local for q in self._basis], self._inherited, self._sign)

    def restore(self, memory: Memory) -> None:
        self._inherited, self._sign = memory.inherited, memory.sign
        for q, values in zip(self._basis, memory.basis, strict=True):
            q.local[:] = values

    def improve_guess(self, solve: Solve) -> None:
        """Add to the solve's first guess the best combination of the earlier solutions."""
        self._coordinates = np.zeros(len(self._basis))
        for vector in reversed(self._inherited):
            self.add(self._domain.inward(vector))
        self._inherited = ()
        # A solve that runs side by side with others has other vectors, and is not the one that is added next.
        if is_elsewhere := solve.space.x is not self._x:
            self._x.local[:], self._r.local[:] = solve.space.x.values, solve.true_residual.values
        shares = self._sign * np.array(self._shares_of_error().reduce())
        if shares.any() and np.isfinite(shares).all():
            self._add_to_x(*shares)
            if is_elsewhere:
                solve.space.x.local[:] = self._x.values
            else:
                self._coordinates = shares
            solve.take_as_guess()

    def add(self, solution: np.ndarray) -> None:
        """Make this the latest solution, and drop the oldest."""
        self._new.local[:] = solution
        # What the steps have added to the guess is nearly orthogonal to the basis, so one pass mostly does.
        coordinates, length = self._coordinates.copy(), 0.0
        sums = np.array(self._measure(*coordinates).reduce())
        if not (sums[0] and np.isfinite(sums).all()):
            return
        self._sign = self._sign if coordinates.any() else math.copysign(1, sums[0])
        least = _DEPENDENT * (abs(sums[0]) + math.fsum(coordinates * coordinates))
        for passes in range(1, _MOST_PASSES + 1):
            energy, shares = self._sign * sums[0], self._sign * sums[1:]
            coordinates += shares
            rest = energy - math.fsum(shares * shares)
            if rest > max(energy / 2, least):
                length = math.sqrt(rest)
            if length or energy <= least or passes == _MOST_PASSES:
                break
            sums = np.array(self._measure(*shares).reduce())
        self._rotate(length and 1 / length, *shares, *_rotations(coordinates, length))


def _rotations(coordinates: np.ndarray, length: float) -> list[float]:
    """Find the cosines and sines that gather a vector's coordinates in the first, from the last one on."""
    found: list[float] = []
    for coordinate in coordinates[::-1].tolist():
        joint = math.hypot(coordinate, length)
        found[:0] = (coordinate / joint, length / joint) if joint else (1.0, 0.0)
        length = joint
    return found
