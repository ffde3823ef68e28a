"""`solve`, and the one loop that steps a variant."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from pcg.base.errors import InputError
from pcg.interfaces.arguments import Limits, as_operator, as_preconditioner
from pcg.interfaces.petsc_objects import like, local_part
from pcg.parallel.comm import require_same, together
from pcg.solving.stopping import Reason, Referee
from pcg.solving.system import System
from pcg.space.formulas import Dots
from pcg.space.space import Steps, Variant
from pcg.space.workspace import Execution
from pcg.variants import find_variant

# Called at every step from 0 with k, a_k, b_k, ν_k and ρ_k, the last two in the system's units.
Observer = Callable[[int, float, float, float, float], None]


@dataclass(frozen=True)
class Result:
    """What `solve` returns. All but `x` and the time are the same on every rank.

    Attributes
    ----------
    x : ndarray
        This rank's part of the solution; of the best one checked, if the iteration went astray.
        A Vec if b is one.
    reason : str
        "converged", "step limit", "accuracy limit", "breakdown", "not positive definite",
        "not finite" or "interrupted".
    iterations : int
        Steps taken.
    residual_norms : ndarray
        The norm of the updated residual at steps 0 to `iterations`.
    relative_residual : float
        The true ‖b - A x‖ / ‖b‖ of the returned x.
    seconds_per_iteration : float
        Without set-up, callbacks and recording.
    """

    x: np.ndarray
    reason: Reason
    iterations: int
    residual_norms: np.ndarray
    relative_residual: float
    seconds_per_iteration: float

    @property
    def converged(self) -> bool:
        """Whether the true residual meets the tolerance."""
        return self.reason == Reason.CONVERGED


def solve(
    A: Any,
    b: Any,
    variant: str | Variant = "hscg",
    x0: Any = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[np.ndarray], Any] | None = None,
    reproducible: bool = False,
    *,
    shift: float | None = None,
) -> Result:
    """Solve A x = b for a symmetric or Hermitian positive definite A.

    Parameters
    ----------
    A : DistributedMatrix, DistributedOperator or PETSc Mat; or a sparse, dense or LinearOperator matrix
        The first three make the call collective. The others are solved on this process alone.
    b, x0 : array_like or PETSc Vec
        This rank's parts of the right-hand side and of the first guess (zero by default).
    variant : str or generator function
        "hscg", "cgcg", "gvcg", "gvcg-shifted", "pipeprcg", "groppcg", or your own.
    rtol, atol : float
        Converged means ‖b - A x‖ <= max(rtol ‖b‖, atol). With both zero, `maxiter` steps are run.
    maxiter : int, optional
        10 n by default.
    M : None, "jacobi", or something that applies the inverse to this rank's part
        A function, a matrix, an object with `matvec` or `solve`, a PyAMG hierarchy or a PETSc PC.
    callback : callable, optional
        Called after every step with a copy of this rank's part of x.
    reproducible : bool
        Sum inner products exactly, so that every iterate has the same bits on any number of ranks.
    shift : float, optional
        σ of "gvcg-shifted"; by default it is estimated, and at most half of ‖M A‖.

    Raises
    ------
    InputError
        A ValueError, on every rank, for input that cannot be solved.
    """
    operator = as_operator(A, b, x0)
    comm = operator._comm
    with together(comm):
        recurrence = find_variant(variant, shift)
        limits = Limits.checked(rtol, atol, maxiter, operator.shape[0])
        preconditioner = as_preconditioner(M, operator)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {type(callback).__name__}")
    require_same(
        comm,
        {
            "variant": getattr(variant, "__name__", "a function") if callable(variant) else variant,
            "shift": shift,
            **limits._asdict(),
            "M": "a function" if callable(preconditioner) else preconditioner,
            "whether x0 is given": x0 is not None,
            "reproducible": bool(reproducible),
        },
    )
    rhs = operator._local_vector(local_part(b), "b")
    x0 = None if x0 is None else operator._local_vector(local_part(x0), "x0")
    with System(operator, rhs, x0, preconditioner, Execution(bool(reproducible))) as system:

        def call_back(step: int, *coefficients: float) -> None:
            if step and callback:
                callback(system.out_of_units(system.space.x))

        result = iterate(system, recurrence, limits, [system.alarm.guarded(call_back)] if callback else [])
    return replace(result, x=like(b, result.x))


def iterate(system: System, variant: Variant, limits: Limits, observers: Sequence[Observer] = ()) -> Result:
    referee = Referee(system, max(limits.rtol * system.b_norm, limits.atol / system.unit), limits.maxiter)
    alarm, inf = system.alarm, math.inf
    squares = []
    reason = None
    started = observing = 0.0
    for step, (a, b, nu, rho) in enumerate(_steps(system, variant)):
        squares.append(rho)
        if observers:
            observing -= perf_counter()
            for observer in observers:
                observer(step, a, b, nu, rho)
            observing += perf_counter()
        sound = referee.suspect < a < inf and referee.suspect < nu and referee.threshold < rho < inf
        if not sound or step >= referee.next_check or alarm.seen:
            if reason := referee.judge(step, a, b, nu, rho):
                break
            if step == 0:
                started, observing = perf_counter(), 0.0
    seconds = (perf_counter() - started - observing) / step if step else 0.0
    alarm.raise_held_error()

    assert reason is not None
    x, true_norm = referee.answer(reason)
    solution = system.out_of_units(x)
    # In the caller's units x can overflow, or lose digits to underflow.
    if system.largest(x.local) and not 1e-300 < system.largest(solution) < inf:
        reason, true_norm = Reason.NOT_FINITE, math.nan
    with np.errstate(over="ignore"):
        norms = np.sqrt(squares) * system.unit
    return Result(solution, reason, step, norms, true_norm / (system.b_norm or 1), seconds)


def _steps(system: System, variant: Variant) -> Steps:
    """The variant's steps. If it divides by zero, as after an exact solve, a last one has no a_k."""
    space, nu = system.space, math.inf
    try:
        for coefficients in variant(space):
            nu = coefficients[2]
            yield coefficients
        raise InputError("the variant stopped yielding steps; it must go on until the solver stops it")
    except ZeroDivisionError:

        @system.sweep
        def measure() -> Dots:
            return space.r @ space.z, space.r @ space.r

        last_nu, rho = measure().reduce()
        yield math.nan, last_nu / nu if nu else math.nan, last_nu, rho
