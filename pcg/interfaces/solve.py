"""`solve`, the Python interface."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from pcg.base.errors import InputError
from pcg.base.precision import DOUBLE_BITS, Bits, Precision
from pcg.interfaces.matrix_argument import Workload, as_reduced, is_spread
from pcg.interfaces.petsc_objects import is_a, like, local_part
from pcg.interfaces.preconditioner_argument import Geometry, as_preconditioner, system_in
from pcg.interfaces.vector_arguments import as_null_vectors
from pcg.parallel.comm import together
from pcg.solving.engine import Engine, NewObserver
from pcg.solving.loop import Observer
from pcg.solving.method import Method, Tolerances
from pcg.solving.one_solve import Solve
from pcg.solving.result import Result
from pcg.solving.spares import engine_for_one_solve
from pcg.space.space import Variant
from pcg.space.workspace import Execution
from pcg.variants.given_shifts import GivenShifts


def solve(
    A: Any,
    b: Any,
    variant: str | Variant = "hscg",
    x0: Any = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[np.ndarray], object] | None = None,
    reproducible: bool = False,
    *,
    shift: float | None = None,
    stop: str = "residual",
    refine: bool = False,
    null_space: Any = None,
    record: str | PathLike[str] | None = None,
    bits: Bits = DOUBLE_BITS,
    coordinates: Any = None,
    near_null: Any = None,
    block_size: int | None = None,
    shifts: Sequence[float] | None = None,
    interval: Sequence[float] | None = None,
) -> Result:
    """Solve A x = b for a symmetric or Hermitian A that is positive or negative definite.

    Unknowns that a stored matrix fixes, by a penalty or by a row that is empty but for its diagonal, are set first,
    and the tolerances are on the system that remains; see docs/systems.md. If an x that meets the tolerance is proved
    wrong, the solve goes on with a warning, and has not converged unless it mends x; see docs/stopping.md.

    Parameters
    ----------
    A : DistributedMatrix, DistributedOperator or PETSc Mat; or a sparse, dense or LinearOperator matrix
        The first three make the call collective. The others are solved on this process alone.
    b, x0 : array_like or PETSc Vec
        This rank's parts of the right-hand side and of the first guess (zero by default).
    variant : str or generator function
        A name from docs/variants.md, such as "hscg", "gvcg" or "pipeprcg", or your own.
    rtol, atol : float
        Converged means ‖b - A x‖ <= max(rtol ‖b‖, atol). With both zero, `maxiter` steps are run.
    maxiter : int, optional
        The most steps to take. The default is 10 n, and as many again after a restart.
    M : None, "auto", "jacobi", "amg", "cholesky", "petsc:TYPE", or something that applies the inverse
        The preconditioner. "auto" chooses among the three that follow it. M may also be what `multigrid` returns, or
        act on this rank's part: a function, a matrix, an object with `matvec` or `solve`, a PyAMG hierarchy or a PC.
    callback : callable, optional
        It is called after every step with a copy of this rank's part of x.
    reproducible : bool
        Sum inner products exactly, so that every iterate has the same bits on any number of ranks.
    shift : float, optional
        The σ of "gvcg-shifted". By default it is estimated, and at most half of ‖M A‖.
    stop : "residual" or "error"
        With "error" the tolerances are on the estimated A-norm of the error, and rtol on that of the solution.
    refine : bool
        At an accuracy limit, start again from the true residual for as long as that gains.
    null_space : "constant", or this rank's part of one or several vectors, optional
        The null space of a singular A. Several vectors are a list, or an array's columns. That part of b is removed,
        and x has none. By default it is a PETSc Mat's own.
    record : path, optional
        The run file to write, for `pcg report` and `pcg forecast`. It replaces an earlier one.
    bits : int or dict
        Round the variant's arithmetic to so many significant bits, from 8 to 53. Single precision has 24, and half has
        11. A dict rounds only the parts that it names, of "vectors", "product", "preconditioner" and "scalars". It is
        for experiments, and saves no time; see docs/precision.md.
    coordinates, near_null, block_size : as for `multigrid`
        What multigrid should know of the problem, if M is a name.
    shifts, interval : list of float, optional
        The L shifts of "deep:L"; or the two ends of an interval, whose Chebyshev points they then are. By default the
        interval is an estimate of M A's spectrum.

    Raises
    ------
    InputError
        A ValueError, on every rank, for input that cannot be solved.
    """
    workload = Workload(rtol, atol, maxiter, M, bool(reproducible))
    with ExitStack() as scope:
        geometry, given = Geometry(coordinates, near_null, block_size), (shift, shifts, interval)
        engine = engine_for(A, b, x0, variant, workload, scope, given, stop, refine, null_space, bits, geometry)
        return solve_with(engine, A, b, x0, callback, record)


def engine_for(
    A: Any,
    b: Any,
    x0: Any,
    variant: str | Variant,
    workload: Workload,
    scope: ExitStack,
    given_shifts: tuple[object, object, object] = (None, None, None),
    stop: str = "residual",
    refine: bool = False,
    null_space: Any = None,
    bits: Bits = DOUBLE_BITS,
    geometry: Geometry | None = None,
) -> Engine:
    """Set up for one solve, with the arguments of `solve`. The engine serves until `scope` closes."""
    reduced = as_reduced(A, workload, scope, system_in(workload.M), b=b, x0=x0)
    null_vectors = as_null_vectors(null_space, A, reduced.domain)
    with together(reduced.domain.comm):
        tolerances = Tolerances.checked(workload.rtol, workload.atol, workload.maxiter, reduced.domain.n, stop)
        shifts = GivenShifts.checked(*given_shifts, [variant])
        execution = Execution(workload.reproducible, precision=Precision.checked(bits))
    preconditioner = as_preconditioner(workload.M, A, reduced, scope, null_vectors, geometry, workload.reproducible)
    method = Method(variant, tolerances, preconditioner, shifts, execution, bool(refine))
    reduced = reduced.with_null_space(null_vectors)
    return Engine(reduced, method) if is_spread(A) else scope.enter_context(engine_for_one_solve(reduced, method))


def solve_with(engine: Engine, A: Any, b: Any, x0: Any, callback: Any, record: Any, limits: Any = None) -> Result:
    """Run one solve with the user's arguments. `Recording` explains `A`.

    `limits` are an rtol, an atol and a maxiter that take the place of the solver's own.
    """
    domain, tolerances = engine.set_up.reduced.domain, engine.method.tolerances
    with together(domain.comm) as settings:
        if limits:
            rtol, atol, maxiter = limits
            tolerances = Tolerances.checked(rtol, atol, maxiter, domain.n, tolerances.stop)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {type(callback).__name__}")
        task = engine.task(local_part(b), local_part(x0), tolerances, settings, record is not None)
    if domain.renumbering and domain.comm.allreduce(callback is not None, op=max):
        # Bringing x into the user's order takes every rank.
        callback = callback or (lambda x: None)
    observed_by: list[NewObserver] = [partial(_Callback, callback)] if callback else []
    if record is not None:
        # Only a recorded solve pays for loading HDF5.
        from pcg.interfaces.recording import Recording

        observed_by.append(partial(Recording, record, A, replace(engine.method, tolerances=tolerances), {}))
    result = engine.answer(task, observed_by)
    return replace(result, x=like(b, result.x)) if is_a(b, "Vec") else result


class _Callback(Observer):
    reads_coefficients = False

    def __init__(self, callback: Callable[[np.ndarray], object], solve: Solve) -> None:
        self._solve = solve
        self._call = solve.alarm.guarded(callback)

    def observe(self, step: int, a: float, beta: float, nu: float, rho: float) -> None:
        if step:
            self._call(self._solve.iterate())
