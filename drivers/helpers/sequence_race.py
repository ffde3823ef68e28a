"""One sequence of systems, solved by pcg's Solver or by a PETSc KSP from the same CSR rows."""

from collections.abc import Callable, Mapping
from itertools import count
from time import perf_counter
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

import pcg
from helpers.contenders import Petsc, Storage
from helpers.probes import bytes_in_use
from helpers.sequence_problems import Sequence
from helpers.turns import own_rows
from pcg.parallel.comm import Comm, as_mpi

T = TypeVar("T")
# Each KSP gets options of its own.
_turns = count()


class Contender(Protocol):
    def assemble(self, rows: sparse.csr_array) -> None:
        """Put the new values where the program would have assembled them."""

    def update(self, rows: sparse.csr_array) -> None: ...

    def solve(self, b: np.ndarray) -> tuple[np.ndarray, int]:
        """Return this rank's part of x, and the steps."""

    def free(self) -> None: ...


# Sets a contender up from this rank's rows of the first matrix, its nodes' coordinates if any, and the tolerance.
Start = Callable[[sparse.csr_array, np.ndarray | None, float, Comm], Contender]


class OurSolver:
    """Each solve starts from the last solution if `remember` is 0. Otherwise the Solver makes its own guess."""

    def __init__(
        self,
        precond: str,
        remember: int | None,
        rows: sparse.csr_array,
        nodes: np.ndarray | None,
        rtol: float,
        comm: Comm,
    ) -> None:
        A = pcg.DistributedMatrix.from_local_rows(rows, comm)
        self._solver = pcg.Solver(A, precond, rtol=rtol, remember=remember, coordinates=nodes)
        self._has_guess = remember == 0
        self._x: np.ndarray | None = None

    def assemble(self, rows: sparse.csr_array) -> None:
        pass

    def update(self, rows: sparse.csr_array) -> None:
        self._solver.update(rows)

    def solve(self, b: np.ndarray) -> tuple[np.ndarray, int]:
        result = self._solver.solve(b, self._x if self._has_guess else None)
        self._x = result.x
        return result.x, result.iterations

    def free(self) -> None:
        del self._solver


class OurSetUps(OurSolver):
    """Makes a new multigrid for every matrix."""

    def __init__(self, rows: sparse.csr_array, nodes: np.ndarray | None, rtol: float, comm: Comm) -> None:
        self._given = nodes, rtol, comm
        super().__init__("amg", 0, rows, *self._given)

    def update(self, rows: sparse.csr_array) -> None:
        last_x = self._x
        super().__init__("amg", 0, rows, *self._given)
        self._x = last_x


class PetscKsp:
    """Each solve starts from the last solution, unless the options name a better guess."""

    def __init__(
        self, options: Mapping[str, object], rows: sparse.csr_array, nodes: np.ndarray | None, rtol: float, comm: Comm
    ) -> None:
        nodes = nodes if options["pc_type"] != "cholesky" else None
        self._peer = peer = Petsc(
            rows,
            np.zeros(rows.shape[0]),
            comm,
            Storage("aij", 1 if nodes is None else nodes.shape[1]),
            options.get("ksp_type") != "gmres",
        )
        if nodes is not None:
            peer.set_rigid_motions(nodes)
        self._ksp = peer.ksp(rtol, f"turn{next(_turns)}_", {"ksp_initial_guess_nonzero": True, **options})
        self._ksp.setUp()

    def assemble(self, rows: sparse.csr_array) -> None:
        self._peer.matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
        self._peer.matrix.assemble()

    def update(self, rows: sparse.csr_array) -> None:
        self._ksp.getPC().setUp()

    def solve(self, b: np.ndarray) -> tuple[np.ndarray, int]:
        self._peer.b.setArray(b)
        self._ksp.solve(self._peer.b, self._peer.x)
        return self._peer.x.array_r, self._ksp.getIterationNumber()

    def free(self) -> None:
        self._ksp.destroy()
        self._peer.free()


class Turn(NamedTuple):
    """The times leave out what the program would do anyway, which is to assemble A and b."""

    set_up: float
    updates: list[float]
    solves: float
    steps: int
    # The largest of any solve's true residual, over its b.
    residual: float

    @property
    def seconds(self) -> float:
        return self.set_up + sum(self.updates) + self.solves


def take_turn(start: Start, sequence: Sequence, comm: Comm) -> Turn:
    own, nodes = _share_of(sequence, comm)

    def timed(call: Callable[..., T], *arguments: object) -> tuple[T, float]:
        as_mpi(comm).Barrier()
        started = perf_counter()
        returned = call(*arguments)
        return returned, comm.allreduce(perf_counter() - started, op=max)

    matrix, x = sequence.matrices[0], np.zeros(len(sequence.loads[0]))
    contender, set_up = timed(start, matrix[own], nodes, sequence.rtol, comm)
    updates, solves, steps, residual = [], 0.0, 0, 0.0
    for index in range(len(sequence.loads)):
        if 0 < index < len(sequence.matrices):
            matrix = sequence.matrices[index]
            contender.assemble(rows := matrix[own])
            updates.append(timed(contender.update, rows)[1])
        b = sequence.rhs(index, x)
        (part, taken), seconds = timed(contender.solve, b[own])
        x = np.concatenate(comm.allgather(part))
        solves, steps = solves + seconds, steps + taken
        residual = max(residual, float(np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)))
    contender.free()
    return Turn(set_up, updates, solves, steps, residual)


def memory_of(start: Start, sequence: Sequence, comm: Comm) -> tuple[int, int]:
    """Return the bytes that a contender holds on all ranks after its first solve, and the most after a later one."""
    (own, nodes), before, held = _share_of(sequence, comm), bytes_in_use(), []
    contender = start(sequence.matrices[0][own], nodes, sequence.rtol, comm)
    for index, matrix in enumerate(sequence.matrices):
        if index:
            contender.update(matrix[own])
        contender.solve(sequence.loads[index][own])
        held.append(comm.allreduce(bytes_in_use() - before))
    contender.free()
    return held[0], max(held[1:])


def _share_of(sequence: Sequence, comm: Comm) -> tuple[slice, np.ndarray | None]:
    """Return this rank's rows, and the coordinates of its nodes."""
    own, nodes = own_rows(sequence.matrices[0], comm), sequence.coordinates
    if nodes is None:
        return own, None
    size = len(sequence.loads[0]) // len(nodes)
    return own, nodes[own.start // size : own.stop // size]
