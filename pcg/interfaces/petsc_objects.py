"""PETSc's Mat, Vec and PC in our terms. Each rank keeps its own rows; nothing is gathered.

Python's collector cannot destroy a parallel object, since that is collective, and PETSc then keeps it and its
communicator. So a `scope`, which closes when the solve ends, destroys every object that a function of ours holds.
"""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pcg.base.arrays import working_type
from pcg.base.errors import InputError
from pcg.base.hashing import uniform
from pcg.interfaces.petsc_entries import PLAIN_TYPES, faithful, has_entries, rows_of
from pcg.parallel.comm import Comm, lasting_comm, private_comm, together
from pcg.preconditioners.petsc import held
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.sequence import MatrixSequence
from pcg.space.operators import function_operator, multiply


class _Copy(NamedTuple):
    state: int  # the Mat's, when it was copied
    # It is None if the copy was not the Mat.
    reduced: ReducedSystem | None
    # Its product with a fixed vector then. Values can change in place without a new state.
    fingerprint: np.ndarray
    sequence: MatrixSequence


def is_a(value: Any, kind: str) -> bool:
    """Tell whether the value is a PETSc object of that kind.

    It does not import petsc4py, since whoever holds one has.
    """
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(value, getattr(petsc, kind))


def system_of_mat(mat: Any, scope: ExitStack, may_symmetrize: bool = False) -> ReducedSystem:
    """Wrap a Mat.

    One that has entries is copied into our storage, once until it changes, and any other uses PETSc's product. A
    nonsymmetric one is refused, unless this `may_symmetrize` it.
    """
    comm, (rows, columns) = lasting_comm(mat.getComm().tompi4py()), mat.getLocalSize()
    with together(comm):
        if rows != columns:
            raise InputError(f"the Mat is not square on every rank: one has {rows} rows and {columns} columns")
        if not mat.isAssembled():
            raise InputError("the Mat is not assembled")
    product = as_function(mat.mult, mat, scope)
    if has_entries(mat, scope) and (copy := _current_copy(mat, comm, product, scope, may_symmetrize)):
        return copy
    dtype = working_type(sys.modules["petsc4py.PETSc"].ScalarType)
    return ReducedSystem(function_operator(product, rows, private_comm(comm), dtype))


def probed_once(mat: Any, reduced: ReducedSystem) -> ReducedSystem:
    """Probe the rows of a Mat that has no entries, once until its state changes. Collective."""
    state, scales, lone = mat.getAttr("pcg-probed") or (None, None, None)
    if reduced.domain.comm.allreduce(state != mat.stateGet(), op=max):
        probed = reduced.probed(partial(multiply, reduced.operator))
        scales, lone = probed.scales, probed.lone
        mat.setAttr("pcg-probed", (mat.stateGet(), scales, lone))
    return replace(reduced, scales=scales, lone=lone, is_probed=True)


def _current_copy(
    mat: Any, comm: Comm, product: Callable[[np.ndarray], np.ndarray], scope: ExitStack, may_symmetrize: bool
) -> ReducedSystem | None:
    kept, probe = mat.getAttr("pcg"), uniform(0, 0, np.arange(*mat.getOwnershipRange())) + 0.5
    fingerprint = product(probe)
    changed = kept is None or kept.state != mat.stateGet() or not np.array_equal(kept.fingerprint, fingerprint)
    is_refused = kept is not None and kept.reduced and kept.reduced.is_symmetrized and not may_symmetrize
    if not (comm.allreduce(changed, op=max) or is_refused):
        return kept.reduced
    last, sequence = (kept.reduced, kept.sequence) if kept else (None, MatrixSequence())
    rows, reduced = rows_of(mat, private_comm(comm), scope), None
    # New values of a plain AIJ matrix need no second look.
    block = rows if last and mat.getType() in PLAIN_TYPES else faithful(rows, mat, probe, fingerprint, scope)
    if block:
        reduced = (
            sequence.reduced(block, last, may_symmetrize)
            if last
            else ReducedSystem.of_rows(block, may_symmetrize=may_symmetrize)
        )
    mat.setAttr("pcg", _Copy(mat.stateGet(), reduced, fingerprint, sequence))
    return reduced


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
