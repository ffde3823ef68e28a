"""What one solve needs beside its `SetUp`: b, x0, their units, and what the steps have shown."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from pcg.base.arrays import magnitude
from pcg.base.errors import InputError
from pcg.base.precision import DOUBLE_BITS, rounded
from pcg.solving.history import History
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.set_up import SetUp
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.reduced_vectors import ReducedVectors
from pcg.space.formulas import Vector
from pcg.space.space import Restart, Steps, Variant


class Residuals(NamedTuple):
    true: float  # ‖b - A x‖
    gap: float  # ‖b - A x - r‖
    energy: float  # <x, 2 b - A x>: the squared A-norm of the solution, less that of the error


class Solve:
    """One solve, from this rank's parts of b and x0 as the user gave them. Its methods are collective.

    It works in the vectors of its `set_up`, which serves one solve at a time. They hold multiples of `unit`, a power of
    two. That changes no rounding, and keeps inner products in range when A or b is near 1e150 or 1e-150. A repeat takes
    a unit that is no power of two, and so rounds anew.
    """

    def __init__(
        self, set_up: SetUp, rhs: np.ndarray, x0: np.ndarray | None = None, to_tolerance: bool = False
    ) -> None:
        self.set_up, self.space, self.work, self.probes = set_up, set_up.space, set_up.work, set_up.probes
        self.domain, self.alarm, self.null_space = set_up.work.domain, set_up.work.alarm, set_up.null_space
        self.rhs, self.true_residual, self.history = set_up.space.b, set_up.true_residual, History()
        self.precision = set_up.execution.precision
        self.work.tally.set_to()
        if to_tolerance and set_up.reduced.needs_probing:
            set_up.probe_rows()
        # The last solve may have negated a function for A or M.
        self._use(set_up.reduced)
        self.space.M = set_up.M
        self.vectors = vectors = ReducedVectors(self.reduced, rhs, x0, self.null_space, to_tolerance)
        guess_size = 0 if vectors.x0 is None else magnitude(vectors.x0)
        size, guess_size = self.work.largest_of(magnitude(vectors.rhs), guess_size)
        # Multiples of the golden ratio are spread evenly, and use every bit.
        mantissa = 1 + set_up.execution.repeat * (math.sqrt(5) - 1) / 2 % 1
        self.unit = mantissa * 2.0 ** min(max(math.frexp(size)[1] + set_up.unit_exponent, -1000), 1000)
        self.into_units(vectors.rhs, self.rhs)
        self.rhs_norm = math.sqrt(set_up.squared_rhs().reduce())
        self._x0: np.ndarray | None = None
        # The solution of A x = 0 is known, and no relative tolerance could be met on the way to it.
        if vectors.x0 is not None and size and guess_size:
            self.into_units(vectors.x0, self.space.x)
            self.take_as_guess()
        else:
            self.rewind()

    @property
    def preconditioner(self) -> Preconditioner | None:
        return self.set_up.preconditioner

    def take_as_guess(self) -> None:
        """Start from the present x, and let `rewind` come back to it."""
        self._x0 = self.space.x.values.copy()
        self.move_to(self.space.x)

    def into_units(self, values: np.ndarray, vector: Vector) -> Vector:
        """Fill the vector from values in the user's order, and return it."""
        with np.errstate(all="ignore"):
            np.multiply(self.domain.inward(values), 1 / self.unit, out=vector.local)
        return vector

    def out_of_units(self, vector: Vector) -> np.ndarray:
        """Copy the vector's values into the user's order and units.

        It sends messages only if the rows are reordered.
        """
        with np.errstate(all="ignore"):
            return self.domain.outward(vector.values * self.unit)

    def iterate(self) -> np.ndarray:
        """Return this step's x as the user knows it. It sends messages only if the rows are reordered."""
        return self.vectors.iterate(self.out_of_units(self.space.x))

    def measure(self) -> Residuals:
        """Take x's part in the null space out, and leave b - A x in `true_residual`."""
        if self.null_space:
            self.null_space.remove_from(self.space.x)
        true, gap, energy = self._measure().reduce()
        return Residuals(math.sqrt(true), math.sqrt(gap), energy)

    def squared_jacobi_norm(self, vector: Vector) -> float:
        """Return the squared norm with weights 1 / a_ii, or 0 where it is not known or tells no more than <r, M r>."""
        diagonal = self.reduced.operator.diagonal
        if diagonal is None or not self.set_up.is_badly_scaled:
            return 0.0
        residual = vector.values
        with np.errstate(all="ignore"):
            return self.probes.dot(residual, (residual.view(float) / diagonal).view(residual.dtype))

    def rewind(self) -> None:
        """Go back to x0."""
        if self._x0 is None:
            self.work.clear(self.space.x)
            self.work.copy(self.space.r, self.rhs)
            self.work.copy(self.true_residual, self.rhs)
            self.at_start = Residuals(self.rhs_norm, 0.0, 0.0)
            self._round(self.space.r)
        else:
            self.space.x.local[:] = self._x0
            self.move_to(self.space.x)

    def move_to(self, x: Vector) -> None:
        """Make x the iterate, and its true residual the updated one."""
        if x is not self.space.x:
            self.work.copy(self.space.x, x)
        self._round(self.space.x)
        true, _, energy = self.measure()
        self.at_start = Residuals(true, 0.0, energy)
        self.work.copy(self.space.r, self.true_residual)
        if self.null_space:
            self.null_space.remove_from(self.space.r)
        self._round(self.space.r)

    def start(self, variant: Variant) -> Steps:
        """Start the variant from x0. If its first step shows that a function for A or M is negative, negate that."""
        steps, M = self.steps(variant), self.preconditioner
        a, _, nu, _ = first = next(steps)
        negative_a = self.reduced.operator.diagonal is None and math.copysign(1, nu) * a < 0
        # Only a negative A may have a negative M.
        negative_m = nu < 0 and (negative_a or self.reduced.is_negated) and M and not M.is_for_reduced_system
        if not (negative_a or negative_m):
            return chain([first], steps)
        if negative_a:
            self._use(self.reduced.negated())
            self.rhs.local[:] *= -1
        if negative_m:
            self.space.M = self.set_up.preconditioner_map(negate=True)
        self.rewind()
        return self.steps(variant)

    def steps(self, variant: Variant) -> Steps:
        """Yield the variant's steps from the present x and r.

        If the variant divides by zero, as after an exact solve, one last step follows whose a_k is NaN. Its
        wish to start again is passed on, as the exception `Restart`.
        """
        space, nu = self.space, math.inf
        self.work.clear(space.p)
        try:
            with space.recycling():
                steps = iter(variant(space))
                first = _first_step(steps)
            steps = chain([first] if first else [], steps)
            if self.precision.scalars < DOUBLE_BITS:
                steps = map(self._rounded_step, steps)
            for coefficients in steps:
                nu = coefficients[2]
                yield coefficients
            raise InputError("the variant stopped yielding steps; it must go on until the solver stops it")
        except ZeroDivisionError:
            last_nu, rho = self.work.sweep(lambda: (space.r @ space.z, space.r @ space.r))().reduce()
            yield math.nan, last_nu / nu if nu else math.nan, last_nu, rho

    def _round(self, vector: Vector) -> None:
        """Round a vector that the solver has filled, as the variant's own assignments would."""

        def store() -> None:
            vector[:] = vector

        if self.precision.vectors < DOUBLE_BITS:
            self.work.sweep(store, precision=self.precision)()

    def _rounded_step(self, coefficients: tuple[float, ...]) -> tuple[float, float, float, float]:
        a, beta, nu, rho = (rounded(value, self.precision.scalars) for value in coefficients)
        return a, beta, nu, rho

    def _use(self, reduced: ReducedSystem) -> None:
        self.reduced, self.space.A, self._measure = reduced, reduced.operator.map, self.set_up.measuring_sweep(reduced)


def _first_step(steps: Steps) -> tuple[float, float, float, float] | None:
    try:
        return next(steps, None)
    except Restart:
        # Starting again would lead to the same place, so it is a breakdown.
        raise ZeroDivisionError from None
