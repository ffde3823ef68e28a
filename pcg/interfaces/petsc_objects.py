"""PETSc's Mat, Vec and PC in our terms. Each rank keeps its own rows; nothing is gathered.

Python's collector cannot destroy a parallel object, since that is collective, and PETSc then keeps it and its
communicator. So a `scope`, which closes when the solve ends, destroys every object that a function of ours holds.
"""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError
from pcg.base.hashing import uniform
from pcg.interfaces.distributed import DistributedOperator, reduced_of
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import private_comm, together
from pcg.preconditioners.petsc import held
from pcg.systems.reduced import ReducedSystem
from pcg.systems.sequence import MatrixSequence

_AIJ = ("seqaij", "mpiaij")
_BLOCKED = ("seqbaij", "mpibaij", "seqsbaij", "mpisbaij")


class _Copy(NamedTuple):
    state: int  # the Mat's, when it was copied
    reduced: ReducedSystem
    # Its product with a fixed vector then. Values can change in place without a new state.
    fingerprint: np.ndarray
    sequence: MatrixSequence


def is_a(value: Any, kind: str) -> bool:
    """Tell whether the value is a PETSc object of that kind.

    It does not import petsc4py, since whoever holds one has.
    """
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(value, getattr(petsc, kind))


def as_reduced(mat: Any, scope: ExitStack) -> ReducedSystem:
    """Wrap a Mat.

    A sparse one is copied into our storage, once until it changes, and any other uses PETSc's product.
    """
    comm, (rows, columns) = mat.getComm().tompi4py(), mat.getLocalSize()
    with together(comm):
        if rows != columns:
            raise InputError(f"the Mat is not square on every rank: one has {rows} rows and {columns} columns")
        if not mat.isAssembled():
            raise InputError("the Mat is not assembled")
    multiply = as_function(mat.mult, mat, scope)
    if mat.getType() in _AIJ + _BLOCKED:
        return _current_copy(mat, multiply, scope)
    return reduced_of(DistributedOperator(multiply, rows, comm, sys.modules["petsc4py.PETSc"].ScalarType))


def _current_copy(mat: Any, multiply: Callable[[np.ndarray], np.ndarray], scope: ExitStack) -> ReducedSystem:
    kept = mat.getAttr("pcg")
    fingerprint = multiply(uniform(0, 0, np.arange(*mat.getOwnershipRange())) + 0.5)
    changed = kept is None or kept.state != mat.stateGet() or not np.array_equal(kept.fingerprint, fingerprint)
    if mat.getComm().tompi4py().allreduce(changed, op=max):
        block, sequence = _rows_of(mat, scope), kept.sequence if kept else MatrixSequence()
        reduced = sequence.reduced(block, kept.reduced) if kept else ReducedSystem.of_rows(block)
        kept = _Copy(mat.stateGet(), reduced, fingerprint, sequence)
        mat.setAttr("pcg", kept)
    return kept.reduced


def _rows_of(mat: Any, scope: ExitStack) -> RowBlock:
    aij = held(mat.convert("aij", type(mat)()), scope) if mat.getType() in _BLOCKED else mat
    starts, indices, values = aij.getValuesCSR()
    csr = sparse.csr_array((values, indices, starts), (len(starts) - 1, mat.size[1]))
    return RowBlock.from_local(csr, private_comm(mat.getComm().tompi4py()))


def as_function(apply: Callable[[Any, Any], None], mat: Any, scope: ExitStack) -> Callable[[np.ndarray], np.ndarray]:
    """Turn apply(source, target), on Vecs that are laid out like `mat`, into a function of this rank's values."""
    source, target = (held(vector, scope) for vector in mat.createVecs())

    def function(local: np.ndarray) -> np.ndarray:
        source.setArray(local)
        apply(source, target)
        return local_part(target)

    return function


def local_part(vector: Any) -> Any:
    """Copy a Vec's local values. Anything else is returned as it is."""
    return vector.getArray(readonly=True).copy() if is_a(vector, "Vec") else vector


def as_nodes(coordinates: Any) -> Any:
    """Split a Vec of coordinates into a row for each node, by its block size. Anything else is returned as it is."""
    return local_part(coordinates).reshape(-1, coordinates.getBlockSize()) if is_a(coordinates, "Vec") else coordinates


def like(model: Any, local: np.ndarray) -> Any:
    """Return the values as a new Vec if `model` is one, and else as they are."""
    if not is_a(model, "Vec"):
        return local
    vector = model.duplicate()
    vector.setArray(local)
    return vector
