"""`Solver`, which is set up once and then solves a sequence of systems."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import repeat
from numbers import Integral
from os import PathLike
from threading import Lock
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError
from pcg.base.words import counted
from pcg.interfaces import petsc_objects
from pcg.interfaces.columns import Columns
from pcg.interfaces.matrix_argument import Workload, as_reduced, is_spread
from pcg.interfaces.preconditioner_argument import Geometry, as_preconditioner, system_in, updatable_in
from pcg.interfaces.solve import solve_with
from pcg.interfaces.updates import next_system, require_successor
from pcg.interfaces.vector_arguments import as_null_vectors
from pcg.parallel.comm import require_alive, together
from pcg.preconditioners import built_in
from pcg.preconditioners.base import BuiltIn, Updatable
from pcg.preconditioners.cholesky.updatable import Cholesky
from pcg.preconditioners.petsc import PetscPreconditioner
from pcg.solving.engine import Engine, Task
from pcg.solving.many import ManySolves
from pcg.solving.method import Method, Tolerances
from pcg.solving.result import Result
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.sequence import MatrixSequence
from pcg.space.space import Variant
from pcg.space.workspace import Execution
from pcg.variants.given_shifts import GivenShifts

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# All their vectors are allocated at once, and a few dozen give all that there is to gain.
_MOST_REMEMBERED = 1000
# A step with an old factor costs ten products or more, and a guess from so many solutions mostly saves several steps.
_REMEMBERED_FOR_CHOLESKY = 6


class _Held(NamedTuple):
    """All that depends on the matrix. An update replaces it as a whole, or not at all."""

    reduced: ReducedSystem
    engine: Engine
    many: ManySolves
    null_vectors: Sequence[np.ndarray]
    # Our copy of a dense matrix, which a run file needs.
    dense: np.ndarray | None
    # It holds the PETSc objects.
    scope: ExitStack


class Solver:
    """Solves any number of systems with one matrix, whose values may change. See docs/sequences.md.

    It does once all that depends on A and M, and keeps no reference to A's entries. Its memory is freed when it is
    dropped, or at the end of its `with` block. With a distributed A, making it and all its methods are collective.

    Parameters
    ----------
    A, M, variant : as for `solve`
        The matrix, the preconditioner and the variant of CG.
    rtol, atol, maxiter : as for `solve`
        They hold for each solve that does not give its own.
    stop, refine, null_space, reproducible, shift, shifts, interval : as for `solve`
        They hold for all solves. Unlike in `solve`, `refine` is on.
    remember : int, optional
        Start each solve from the best combination of so many earlier solutions. Each takes a vector's memory. The
        default is 0, or 6 once a Cholesky factor has met an update.
    coordinates, near_null, block_size : as for `multigrid`
        What multigrid should know of the problem, if M is a name.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, pcg
    >>> A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (5000, 5000))
    >>> solver = pcg.Solver(A, "amg", remember=4)
    >>> first = solver.solve(np.ones(5000), rtol=1e-7)
    >>> solver.update(2 * A)
    >>> solver.solve(np.ones(5000), rtol=1e-6).iterations
    0
    """

    _has_own_null_space: bool

    def __init__(
        self,
        A: Any,
        M: Any = None,
        variant: str | Variant = "hscg",
        *,
        rtol: float = 1e-8,
        atol: float = 0.0,
        maxiter: int | None = None,
        stop: str = "residual",
        refine: bool = True,
        null_space: Any = None,
        reproducible: bool = False,
        shift: float | None = None,
        remember: int | None = None,
        coordinates: Any = None,
        near_null: Any = None,
        block_size: int | None = None,
        shifts: Sequence[float] | None = None,
        interval: Sequence[float] | None = None,
    ) -> None:
        self._sequence, self._lock = MatrixSequence(), Lock()
        self._workload = Workload(rtol, atol, maxiter, M, bool(reproducible), is_lasting=True)
        # A good guess blunts the estimate of the error.
        self._chooses_to_remember = remember is None and stop != "error"
        remember = 0 if remember is None else remember
        with ExitStack() as scope:
            A = _copy_if_dense(A)
            reduced = as_reduced(A, self._workload, scope, system_in(M))
            with together(reduced.domain.comm):
                tolerances = Tolerances.checked(rtol, atol, maxiter, reduced.domain.n, stop)
                given_shifts = GivenShifts.checked(shift, shifts, interval, [variant])
                if not isinstance(remember, Integral) or not 0 <= int(remember) <= _MOST_REMEMBERED:
                    raise InputError(f"remember must be a whole number from 0 to {_MOST_REMEMBERED}, not {remember!r}")
            null_vectors = as_null_vectors(null_space, A, reduced.domain)
            self._has_own_null_space = null_space is not None and bool(null_vectors)
            geometry = Geometry(coordinates, near_null, block_size)
            preconditioner = as_preconditioner(M, A, reduced, scope, null_vectors, geometry, bool(reproducible))
            if isinstance(preconditioner, Updatable) and not isinstance(M, str):
                # Other Solvers may share M, on other threads too.
                preconditioner = preconditioner.fork()
            execution, count = Execution(bool(reproducible)), min(int(remember), reduced.domain.n)
            method = Method(variant, tolerances, preconditioner, given_shifts, execution, bool(refine), count)
            engine = Engine(reduced.with_null_space(null_vectors), method)
            self._held: _Held | None = _Held(
                reduced, engine, ManySolves(engine), null_vectors, _if_dense(A, reduced), scope.pop_all()
            )

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *details: object) -> None:
        held, self._held, self._sequence = self._held, None, MatrixSequence()
        self._workload = self._workload._replace(M=None)
        if held:
            held.scope.close()

    def __getstate__(self) -> dict[str, object]:
        with self._in_use() as held:
            if (ranks := held.reduced.domain.comm.size) > 1:
                raise InputError(f"a Solver that is spread over {ranks} ranks cannot be pickled or copied")
            M, engine = self._workload.M, held.engine
            if petsc_objects.is_a(M, "PC") or isinstance(engine.method.preconditioner, PetscPreconditioner):
                raise InputError("a Solver with one of PETSc's preconditioners cannot be pickled or copied")
            return vars(self) | {
                "_sequence": MatrixSequence(),
                "_lock": None,
                "_held": held._replace(scope=ExitStack()),
            }

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=Lock())

    def __copy__(self) -> "Solver":
        # Two Solvers cannot share their vectors.
        return deepcopy(self)

    @property
    def inverse(self) -> "LinearOperator":
        """A SciPy `LinearOperator` that solves with the Solver's present matrix, as `eigsh` wants for `OPinv`.

        Unlike `solve`, it raises a `RuntimeError` if a solve does not converge.
        """
        # Its base class loads scipy.linalg, which would add a fifth to the time of `import pcg`.
        from pcg.interfaces.inverse import Inverse

        with self._in_use() as held:
            return Inverse(self.solve, self.solve_many, held.reduced.domain)

    def solve(
        self,
        b: Any,
        x0: Any = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        maxiter: int | None = None,
        callback: Callable[[np.ndarray], object] | None = None,
        record: str | PathLike[str] | None = None,
    ) -> Result:
        """Solve A x = b.

        Parameters
        ----------
        b, x0 : array_like or PETSc Vec
            This rank's parts of the right-hand side and of the first guess. Earlier solutions improve on that guess.
        rtol, atol, maxiter : optional
            They replace the Solver's for this solve.
        callback, record : as for `pcg.solve`
            A function that is given x after every step, and the run file to write.
        """
        with self._in_use() as held:
            return solve_with(held.engine, held.dense, b, x0, callback, record, self._limits(rtol, atol, maxiter))

    def solve_many(
        self,
        B: Any,
        X0: Any = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        maxiter: int | None = None,
    ) -> list[Result]:
        """Solve for several right-hand sides, and return a result for each. See docs/many-loads.md.

        Up to 8 run side by side, and share each pass over the matrix and each message. Each takes the steps that it
        would take alone, and has its own test of convergence.

        Parameters
        ----------
        B : array_like or sparse matrix of shape (this rank's rows, right-hand sides), or dense PETSc Mat
            Each column is a right-hand side. All are checked before the first is solved for.
        X0 : the same, optional
            The first guess for each.
        rtol, atol, maxiter : optional
            They replace the Solver's, and hold for each column.
        """
        with self._in_use() as held:
            domain, tolerances = held.reduced.domain, held.engine.method.tolerances
            with together(domain.comm) as settings:
                if limits := self._limits(rtol, atol, maxiter):
                    tolerances = Tolerances.checked(*limits, domain.n, tolerances.stop)
                loads, guesses = Columns(B, "B", domain), None if X0 is None else Columns(X0, "X0", domain)
                if guesses is not None and len(guesses) != len(loads):
                    raise InputError(f"B has {counted(len(loads), 'column')}, but X0 has {len(guesses)}")
                settings.update(tolerances._asdict())
                settings["the number of columns of B"], settings["whether X0 is given"] = len(loads), X0 is not None
            tasks = map(Task, loads, guesses or repeat(None), repeat(tolerances))
            return held.many.answers(tasks, len(loads))

    def update(self, A: Any) -> None:
        """Take a matrix with the same rows and new values. A built-in M that was made for the old one follows it.

        If the matrix is refused, the Solver stays as it was.

        Parameters
        ----------
        A : any matrix that the Solver takes
            On several ranks it may also be this rank's rows as a sparse matrix, or the whole matrix on rank 0 and None
            on the others. Those two are faster than a new DistributedMatrix.
        """
        with self._in_use() as old, ExitStack() as scope, self._sequence.borrowing():
            A, M, old_engine = _copy_if_dense(A), self._workload.M, old.engine
            reduced, preconditioner = self._next_system(A, old.reduced, scope), old_engine.method.preconditioner
            users = None if getattr(M, "_follows_a_solver", False) else updatable_in(M)
            if users and users.reduced.is_like(reduced):
                # The user has updated their multigrid already.
                reduced, preconditioner = users.reduced, users.fork()
            moved = partial(reduced.domain.taken_from, old.reduced.domain)
            is_mats = petsc_objects.is_a(A, "Mat") and not self._has_own_null_space
            null_vectors = as_null_vectors(None, A, reduced.domain) if is_mats else list(map(moved, old.null_vectors))
            if isinstance(preconditioner, Updatable) and not petsc_objects.is_a(M, "PC"):
                preconditioner = preconditioner.updated(reduced)
            elif isinstance(preconditioner, BuiltIn) and isinstance(M, str):
                near_null = preconditioner.options.near_null.moved(old.reduced.domain, reduced.domain)
                preconditioner = built_in(M, reduced, preconditioner.options._replace(near_null=near_null, scope=scope))
            else:
                preconditioner = as_preconditioner(M, A, reduced, scope, null_vectors)
            earlier = list(map(moved, old_engine.earlier.vectors())) if old_engine.earlier else []
            method = replace(old_engine.method, preconditioner=preconditioner)
            if self._chooses_to_remember and preconditioner and preconditioner.name == Cholesky.name:
                method = replace(method, remember=min(_REMEMBERED_FOR_CHOLESKY, reduced.domain.n))
            engine = Engine(reduced.with_null_space(null_vectors), method, earlier)
            self._held = _Held(
                reduced, engine, ManySolves(engine), null_vectors, _if_dense(A, reduced), scope.pop_all()
            )
            old.scope.close()
            if isinstance(preconditioner, Updatable) and hasattr(M, "_become"):
                M._become(preconditioner, follows_a_solver=True)  # noqa: SLF001 (private to users)

    def _limits(
        self, rtol: float | None, atol: float | None, maxiter: int | None
    ) -> tuple[float, float, int | None] | None:
        """Fill in the Solver's own for those that a call does not give. Returns None if it gives none."""
        if rtol is None and atol is None and maxiter is None:
            return None
        own = self._workload
        return (
            own.rtol if rtol is None else rtol,
            own.atol if atol is None else atol,
            own.maxiter if maxiter is None else maxiter,
        )

    def _next_system(self, A: Any, last: ReducedSystem, scope: ExitStack) -> ReducedSystem:
        is_stored = sparse.issparse(A) or (last.operator.matrix is not None and not hasattr(A, "matvec"))
        if is_spread(A) or is_stored or last.domain.comm.size > 1:
            return next_system(A, last, self._sequence, scope)
        reduced = as_reduced(A, self._workload, scope, system_in(self._workload.M), x=np.zeros(0, last.domain.dtype))
        require_successor(reduced.domain, last.domain)
        return reduced

    @contextmanager
    def _in_use(self) -> Iterator[_Held]:
        if not self._lock.acquire(blocking=False):
            raise InputError("the Solver is in use; a callback must not call it, and each thread needs its own")
        try:
            if self._held is None:
                raise InputError("the Solver's with block has ended, and its memory is freed")
            require_alive(self._held.reduced.domain.comm)
            yield self._held
        finally:
            self._lock.release()


def _copy_if_dense(A: Any) -> Any:
    """A dense matrix is multiplied where it lies, and the user may write the next one into theirs."""
    return A.copy(order="K") if isinstance(A, np.ndarray) else A


def _if_dense(A: Any, reduced: ReducedSystem) -> Any:
    """Return A if the system multiplies by that very array. Of the functions, only that one knows its diagonal."""
    return A if reduced.operator.matrix is None and reduced.operator.diagonal is not None else None
