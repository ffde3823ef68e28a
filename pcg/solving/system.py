"""One system A x = b, laid out for a variant to work on."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.preconditioners.interface import Preconditioner
from pcg.space.formulas import Map, Vector
from pcg.space.lines import Dots
from pcg.space.maps import IDENTITY, negated
from pcg.space.operators import Operator
from pcg.space.probes import Probes
from pcg.space.space import Space, Steps, Variant
from pcg.space.workspace import Sweep, Workspace
from pcg.systems.confinement import in_given_order, off_fixed_unknowns, off_null_space
from pcg.systems.fixed_unknowns import Substitution
from pcg.systems.null_space import NullSpace

# The ratio of the largest diagonal entry to the smallest.
_BADLY_SCALED = 100


class Residuals(NamedTuple):
    true: float  # ‖b - A x‖
    gap: float  # ‖b - A x - r‖
    energy: float  # <x, 2 b - A x>: the squared A-norm of the solution, less that of the error


class System:
    """What remains to be solved once fixed unknowns and a null space are taken out, made positive definite.

    Vectors are kept in multiples of `unit`, a power of two. That changes no rounding, and keeps inner products in
    range when A or b is near 1e150 or 1e-150. `original` is the product that vouches for x, if A is only a copy.
    """

    def __init__(
        self,
        work: Workspace,
        operator: Operator,
        preconditioner: Preconditioner | None,
        b: np.ndarray,
        x0: np.ndarray | None,
        stable_shift: Callable[[], float],
        null_vectors: Sequence[np.ndarray] = (),
        original: Map | None = None,
    ) -> None:
        self.domain, self.alarm, self.probes = operator.domain, work.alarm, Probes(work)
        self.work, self._operator, self._original = work, operator, original or operator.map
        self._variants_vectors: list[Vector] = []
        self._substitution = None
        if operator.fixed:
            self._substitution = Substitution(operator.fixed, b, x0)
            b, x0 = self._substitution.b, self._substitution.x0
            null_vectors = [np.where(operator.fixed.mask, 0, vector) for vector in null_vectors]
        inward = self.domain.inward
        b, x0 = inward(b), None if x0 is None else inward(x0)
        self.null_space, self.removed_share = None, 0.0
        if null_vectors:
            self.null_space = NullSpace(work, [inward(vector) for vector in null_vectors])
            self.null_space.require_null(operator.map)
            self.removed_share, b = self.null_space.share_of(b), self.null_space.without(b)

        self._M = preconditioner.map_in(work) if preconditioner else None
        self.is_users_m = preconditioner is not None and preconditioner.name is None
        self._m_may_magnify = preconditioner is not None and preconditioner.may_magnify_null_space
        self.space = space = Space(work, operator.map, self._confined(self._M), stable_shift)

        size = self.domain.largest(b)
        exponent = math.frexp(size)[1]
        if preconditioner is None and operator.diagonal is not None:
            # This makes <p, A p> about 1, halfway between the extremes <r, r> and <A r, A r>.
            exponent += math.frexp(self.domain.largest(operator.diagonal))[1] // 2
        self.unit = 2.0 ** min(max(exponent, -1000), 1000)
        self.rhs, self.true_residual = self.in_units(b), space.vector()
        # The solution of A x = 0 is known, and no relative tolerance could be met on the way to it.
        self._x0 = x0 if x0 is not None and size and self.domain.largest(x0) else None

        @space.sweep
        def squared_b() -> Dots:
            return self.rhs @ self.rhs

        self.rhs_norm = math.sqrt(squared_b().reduce())
        self._measure = self._measuring_sweep()
        self.negated = self._negated_m = False
        if operator.diagonal is not None and self.domain.comm.allreduce(bool((operator.diagonal[:1] < 0).any()), max):
            self._negate_a()
            if preconditioner and not self.is_users_m:
                self._negate_m()
        self.rewind()

    def in_units(self, values: np.ndarray) -> Vector:
        vector = self.space.vector()
        with np.errstate(all="ignore"):
            np.multiply(values, 1 / self.unit, out=vector.local)
        return vector

    def out_of_units(self, vector: Vector) -> np.ndarray:
        """In the user's order. Collective, if that is not the vector's."""
        with np.errstate(all="ignore"):
            return self.domain.outward(vector.local * self.unit)

    def iterate(self) -> np.ndarray:
        """This step's x, as the caller knows it. Collective, if the rows are reordered."""
        y = self.out_of_units(self.space.x)
        return self._substitution.unknowns(y) if self._substitution else y

    def answer(self, x: Vector) -> np.ndarray:
        """The x to return. Collective."""
        y = self.out_of_units(x)
        return self._substitution.answer(y) if self._substitution else y

    def measure(self) -> Residuals:
        """Leaves b - A x in `true_residual`, for an x without its part in the null space. Collective."""
        if self.null_space:
            self.null_space.remove_from(self.space.x)
        true, gap, energy = self._measure().reduce()
        return Residuals(math.sqrt(true), math.sqrt(gap), energy)

    def squared_jacobi_norm(self, residual: np.ndarray) -> float:
        """With weights 1 / |a_ii|; or 0 where that tells no more than <r, M r>, or is not known. Collective."""
        diagonal = self._operator.diagonal
        if diagonal is None or (self._M and not self.is_users_m):
            return 0.0
        sizes = np.abs(diagonal)
        if self.domain.largest(sizes) < _BADLY_SCALED * self.domain.comm.allreduce(sizes.min(initial=np.inf), op=min):
            return 0.0
        with np.errstate(all="ignore"):
            return self.probes.dot(residual, (residual.view(float) / sizes).view(residual.dtype))

    def rewind(self) -> None:
        """Go back to x0. Collective."""
        if self._x0 is None:
            self.space.x.local[:], self.space.r.local[:] = 0, self.rhs.local
            self.true_residual.local[:], self.at_start = self.rhs.local, Residuals(self.rhs_norm, 0.0, 0.0)
        else:
            self.move_to(self.in_units(self._x0))

    def move_to(self, x: Vector) -> None:
        """Make x the iterate, and its true residual the updated one. Collective."""
        self.space.x.local[:] = x.local
        self.at_start = self.measure()._replace(gap=0.0)
        self.space.r.local[:] = self.true_residual.local
        if self.null_space:
            self.null_space.remove_from(self.space.r)

    def start(self, variant: Variant) -> Steps:
        """The variant's steps from x0. The first shows the signs of a function for A or M. Collective."""
        steps = self.steps(variant)
        a, _, nu, _ = first = next(steps)
        negative_a = self._operator.diagonal is None and math.copysign(1, nu) * a < 0
        # Only a negative A may have a negative M.
        negative_m = nu < 0 and (negative_a or self.negated) and not self._negated_m
        if not (negative_a or negative_m):
            return chain([first], steps)
        if negative_a:
            self._negate_a()
        if negative_m:
            self._negate_m()
        self.rewind()
        return self.steps(variant)

    def steps(self, variant: Variant) -> Steps:
        """From the present x and r. If the variant divides by zero, as after an exact solve, a last one has no a_k."""
        space, nu = self.space, math.inf
        space.p.local[:] = 0
        try:
            with self.work.reusing(self._variants_vectors):
                steps = iter(variant(space))
                first = next(steps, None)
            for coefficients in chain([first] if first else [], steps):
                nu = coefficients[2]
                yield coefficients
            raise InputError("the variant stopped yielding steps; it must go on until the solver stops it")
        except ZeroDivisionError:

            @space.sweep
            def measure() -> Dots:
                return space.r @ space.z, space.r @ space.r

            last_nu, rho = measure().reduce()
            yield math.nan, last_nu / nu if nu else math.nan, last_nu, rho

    def _confined(self, M: Map | None) -> Map | None:
        if M and self.is_users_m and self._operator.fixed:
            M = off_fixed_unknowns(self.work, M, self._operator.fixed)
        if M and self.is_users_m and self.domain.renumbering:
            M = in_given_order(self.work, M)
        if M and self._m_may_magnify and self.null_space:
            M = off_null_space(self.work, M, self.null_space)
        return M

    def _negate_a(self) -> None:
        self.space.A, self._original = negated(self.space.A), negated(self._original)
        self.rhs.local *= -1
        self.negated, self._measure = True, self._measuring_sweep()

    def _negate_m(self) -> None:
        self.space.M = (self._M and self._confined(negated(self._M))) or IDENTITY
        self._negated_m = True

    def _measuring_sweep(self) -> Sweep:
        x, r, true = self.space.x, self.space.r, self.true_residual

        @self.space.sweep
        def measure() -> Dots:
            true[:] = self._original @ x
            true[:] = self.rhs - true
            return true @ true, (true - r) @ (true - r), x @ (self.rhs + true)

        return measure
