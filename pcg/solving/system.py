"""A reduced system, laid out for a variant to work on."""

import math
from collections.abc import Callable, Hashable
from functools import cache, partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from pcg.base.arrays import magnitude
from pcg.base.errors import InputError
from pcg.base.precision import DOUBLE_BITS, rounded
from pcg.parallel.alarm import Alarm
from pcg.parallel.comm import largest_of
from pcg.solving.history import History
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.confinement import off_null_space
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.reduced_vectors import ReducedVectors
from pcg.solving.systems.row_groups import WEAK
from pcg.space.formulas import Map, Vector
from pcg.space.lines import Dots
from pcg.space.maps import IDENTITY, diagonal_map, negated
from pcg.space.probes import Probes
from pcg.space.space import Restart, Space, Steps, Variant
from pcg.space.trial import Trial
from pcg.space.workspace import Execution, Workspace

T = TypeVar("T")


class Residuals(NamedTuple):
    true: float  # ‖b - A x‖
    gap: float  # ‖b - A x - r‖
    energy: float  # <x, 2 b - A x>: the squared A-norm of the solution, less that of the error


class System:
    """The vectors and sweeps that solves with one A and one M need. Its methods are collective.

    The constructor does all that does not depend on the right-hand side, and `load` does the rest for each solve.
    Vectors are kept in multiples of `unit`, a power of two. That changes no rounding, and keeps inner products in
    range when A or b is near 1e150 or 1e-150. A repeat takes a unit that is no power of two, and so rounds anew.
    """

    def __init__(
        self,
        reduced: ReducedSystem,
        preconditioner: Preconditioner | None,
        execution: Execution,
        trial: Callable[[], Trial] = Trial,
    ) -> None:
        self.domain, self.work = reduced.domain, Workspace(reduced.domain, execution)
        work = self.work
        self.alarm, self.probes, self.bits = work.alarm, Probes(work), execution.bits
        self.space = Space(work, preconditioner is not None, execution.bits, execution.measures_z)
        # Multiples of the golden ratio are spread evenly, and use every bit.
        self._mantissa = 1 + execution.repeat * (math.sqrt(5) - 1) / 2 % 1
        self.rhs, self.true_residual = rhs, _ = self.space.b, work.vector()
        self._squared_rhs, self._measured_by = work.sweep(lambda: rhs @ rhs), IDENTITY
        self._diagonal: tuple[Vector, Map] | None = None
        self.adopt(reduced, preconditioner, trial)

    def adopt(self, reduced: ReducedSystem, M: Preconditioner | None, trial: Callable[[], Trial]) -> None:
        """Serve this system from now on. It has the same domain as the first, and an M only if that had one.

        A sweep is traced again only if one of its maps is another.
        """
        self.preconditioner, self._as_set_up, diagonal = M, reduced, reduced.operator.diagonal
        self.null_space = reduced.null_space_in(self.work)
        if self.null_space:
            self.null_space.require_null(reduced.operator.map)
        self._M, self._key = self._preconditioner_map(), M and M.key
        self.space.M = self._M or IDENTITY
        # The restarts of one solve share a trial.
        self.trial = trial
        self._renew_trial()
        self._use(reduced)
        self._unit_exponent, self._is_badly_scaled = 0, False
        if diagonal is not None and not (M and M.balances_rows):
            ends = float(diagonal.max(initial=0)), -float(diagonal.min(initial=np.inf))
            largest, negated_least = largest_of(self.domain.comm, *ends)
            self._is_badly_scaled = largest >= WEAK * -negated_least
            # This makes <p, A p> about 1, halfway between the extremes <r, r> and <A r, A r>.
            self._unit_exponent = 0 if M else math.frexp(largest)[1] // 2

    def let_go(self) -> None:
        """Drop all references to the user's arrays, until `adopt` brings another system."""
        self.reduced.operator.stored.let_go()
        self.work.release_matrices()
        del self.vectors, self.preconditioner, self.trial, self.space.from_trial

    def load(self, rhs: np.ndarray, x0: np.ndarray | None = None, to_tolerance: bool = False) -> None:
        """Begin a solve with this rank's parts of b and x0, as the user gave them."""
        # A function's sign and shifts are found anew in each solve.
        self._renew_trial()
        if to_tolerance and self._as_set_up.needs_probing:
            self._probe()
        if self.reduced is not self._as_set_up:
            self._use(self._as_set_up)
        self.space.M = self._M or IDENTITY
        self.history = History()
        self.vectors = vectors = ReducedVectors(self.reduced, rhs, x0, self.null_space, to_tolerance)
        guess_size = 0 if vectors.x0 is None else magnitude(vectors.x0)
        size, guess_size = largest_of(self.domain.comm, magnitude(vectors.rhs), guess_size)
        self.unit = self._mantissa * 2.0 ** min(max(math.frexp(size)[1] + self._unit_exponent, -1000), 1000)
        self.into_units(vectors.rhs, self.rhs)
        self.rhs_norm = math.sqrt(self._squared_rhs().reduce())
        # The solution of A x = 0 is known, and no relative tolerance could be met on the way to it.
        self._x0: np.ndarray | None = None
        if vectors.x0 is not None and size and guess_size:
            self.into_units(vectors.x0, self.space.x)
            self.take_as_guess()
        else:
            self.rewind()

    def take_as_guess(self) -> None:
        """Start from the present x, and let `rewind` come back to it."""
        self._x0 = self.space.x.local.copy()
        self.move_to(self.space.x)

    def follow(self, M: Preconditioner) -> None:
        """Use this M as it is now. If it is another than before, the variant must start again."""
        if M is not self.preconditioner or M.key is not self._key:
            self.preconditioner, self._key = M, M.key
            self._M = self._preconditioner_map()
            self.space.M = self._M or IDENTITY
            self._renew_trial()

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
            return self.domain.outward(vector.local * self.unit)

    def iterate(self) -> np.ndarray:
        """Return this step's x as the user knows it. It sends messages only if the rows are reordered."""
        return self.vectors.iterate(self.out_of_units(self.space.x))

    def measure(self) -> Residuals:
        """Take x's part in the null space out, and leave b - A x in `true_residual`."""
        if self.null_space:
            self.null_space.remove_from(self.space.x)
        true, gap, energy = self._measure().reduce()
        return Residuals(math.sqrt(true), math.sqrt(gap), energy)

    def squared_jacobi_norm(self, residual: np.ndarray) -> float:
        """Return the squared norm with weights 1 / a_ii, or 0 where it is not known or tells no more than <r, M r>."""
        diagonal = self.reduced.operator.diagonal
        if diagonal is None or not self._is_badly_scaled:
            return 0.0
        with np.errstate(all="ignore"):
            return self.probes.dot(residual, (residual.view(float) / diagonal).view(residual.dtype))

    def rewind(self) -> None:
        """Go back to x0."""
        if self._x0 is None:
            self.space.x.local[:], self.space.r.local[:] = 0, self.rhs.local
            self.true_residual.local[:], self.at_start = self.rhs.local, Residuals(self.rhs_norm, 0.0, 0.0)
            self._round(self.space.r)
        else:
            self.space.x.local[:] = self._x0
            self.move_to(self.space.x)

    def move_to(self, x: Vector) -> None:
        """Make x the iterate, and its true residual the updated one."""
        if x is not self.space.x:
            self.space.x.local[:] = x.local
        self._round(self.space.x)
        true, _, energy = self.measure()
        self.at_start = Residuals(true, 0.0, energy)
        self.space.r.local[:] = self.true_residual.local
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
            self.rhs.local *= -1
        if negative_m:
            self.space.M = self._preconditioner_map(negate=True) or IDENTITY
        self.rewind()
        return self.steps(variant)

    def steps(self, variant: Variant) -> Steps:
        """Yield the variant's steps from the present x and r.

        If the variant divides by zero, as after an exact solve, one last step follows whose a_k is NaN. Its
        wish to start again is passed on, as the exception `Restart`.
        """
        space, nu = self.space, math.inf
        space.p.local[:] = 0
        try:
            with space.recycling():
                steps = iter(variant(space))
                first = _first_step(steps)
            steps = chain([first] if first else [], steps)
            if self.bits < DOUBLE_BITS:
                steps = map(self._rounded_step, steps)
            for coefficients in steps:
                nu = coefficients[2]
                yield coefficients
            raise InputError("the variant stopped yielding steps; it must go on until the solver stops it")
        except ZeroDivisionError:
            last_nu, rho = self.work.sweep(lambda: (space.r @ space.z, space.r @ space.r))().reduce()
            yield math.nan, last_nu / nu if nu else math.nan, last_nu, rho

    def _probe(self) -> None:
        """Find out about an operator's rows, for this solve and all later ones."""
        probed = self._as_set_up.probed(partial(self.probes.image, self._as_set_up.operator.map))
        self.alarm.raise_held_error()
        self._as_set_up = probed

    def _round(self, vector: Vector) -> None:
        """Round a vector that the solver has filled, as the variant's own assignments would."""

        def store() -> None:
            vector[:] = vector

        if self.bits < DOUBLE_BITS:
            self.work.sweep(store, bits=self.bits)()

    def _rounded_step(self, coefficients: tuple[float, ...]) -> tuple[float, float, float, float]:
        a, beta, nu, rho = (rounded(value, self.bits) for value in coefficients)
        return a, beta, nu, rho

    def _preconditioner_map(self, negate: bool = False) -> Map | None:
        if self.preconditioner is None:
            return None
        M = self._map_of(self.preconditioner)
        M = negated(M) if negate else M
        M = M if self.preconditioner.is_for_reduced_system else self._as_set_up.reduced_inverse(self.work, M)
        if self.preconditioner.may_magnify_null_space and self.null_space:
            return off_null_space(self.work, M, self.null_space)
        return M

    def _map_of(self, M: Preconditioner) -> Map:
        """A diagonal M goes into a vector that stays, so that the sweeps of the last one serve it too."""
        if (entries := M.diagonal()) is None:
            return M.map_in(self.work)
        if not self._diagonal:
            vector = self.work.vector(domain=self.domain)
            self._diagonal = vector, diagonal_map(vector)
        self._diagonal[0].local.view(float)[:] = entries
        return self._diagonal[1]

    def _renew_trial(self) -> None:
        self.space.from_trial = partial(_held_back, self.alarm, cache(self.trial))

    def _use(self, reduced: ReducedSystem) -> None:
        self.reduced, self.space.A = reduced, reduced.operator.map
        A, x, r, rhs, true = reduced.original or self.space.A, self.space.x, self.space.r, self.rhs, self.true_residual

        def measure() -> Dots:
            true[:] = A @ x
            true[:] = rhs - true
            return true @ true, (true - r) @ (true - r), x @ (rhs + true)

        if A is not self._measured_by:
            self._measure, self._measured_by = self.work.sweep(measure), A


def _first_step(steps: Steps) -> tuple[float, float, float, float] | None:
    try:
        return next(steps, None)
    except Restart:
        # Starting again would lead to the same place, so it is a breakdown.
        raise ZeroDivisionError from None


def _held_back(alarm: Alarm, trial: Callable[[], Trial], function: Callable[..., T], *arguments: Hashable) -> T:
    """Ask a trial solve, whose errors must not pass for those of the variant that asks."""
    found: list[T] = []
    alarm.guarded(lambda: found.append(trial().estimate(function, *arguments)))()
    return found[0] if found else Trial().estimate(function, *arguments)
