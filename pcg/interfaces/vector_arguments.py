"""The user's null space and near-null vectors, in any of the forms in which they may be given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcg.base.arrays import as_numbers
from pcg.base.errors import InputError
from pcg.interfaces import petsc_null_space, petsc_objects
from pcg.parallel.comm import require_same, together
from pcg.parallel.domain import Domain
from pcg.preconditioners.near_null import NearNull, checked_block_size, rigid_motions


def as_vectors(given: Any, name: str, domain: Domain) -> list[np.ndarray]:
    """Convert the argument `name`, which spans a null space or a near one, to a list of vectors. Collective."""
    if not domain.comm.allreduce(given is not None, op=max):
        return []
    if petsc_objects.is_a(given, "NullSpace"):
        return petsc_null_space.null_vectors(given, domain)
    rows = len(domain.rows)
    with together(domain.comm):
        if isinstance(given, str) and given != "constant":
            raise InputError(f"{name} must be 'constant', or one or several vectors; not {given!r}")
        if given is None or isinstance(given, str):
            vectors = [] if given is None else [np.ones(rows)]
        elif isinstance(given, list | tuple) and not all(map(np.isscalar, given)):
            vectors = [petsc_objects.local_part(vector) for vector in given]
        else:
            array = as_numbers(petsc_objects.local_part(given), name)
            vectors = list(array.T) if array.ndim == 2 else [array]
    # An array may hold the vectors as its rows, too. On one rank alone it could be square by chance.
    fits = [getattr(given, "ndim", 0) == 2 and given.shape[axis] == rows for axis in (0, 1)]
    if np.all(domain.comm.allgather(fits), axis=0).tolist() == [False, True]:
        vectors = list(np.asarray(given))
    require_same(domain.comm, {f"the number of vectors in {name}": len(vectors)})
    # They are kept for later updates, by when the user may have changed their arrays.
    checked = [domain.checked(vector, f"a vector of {name}").copy() for vector in vectors]
    if not all(domain.largest(vector) for vector in checked):
        raise InputError(f"a vector of {name} is zero")
    return checked


def as_null_vectors(null_space: Any, A: Any, domain: Domain) -> list[np.ndarray]:
    """Return vectors that span the null space that is given, or else a Mat's own. Collective."""
    vectors = as_vectors(null_space, "null_space", domain)
    return vectors if vectors or not petsc_objects.is_a(A, "Mat") else petsc_null_space.null_space_of(A, domain)


def as_near_null(
    A: Any,
    domain: Domain,
    coordinates: Any = None,
    near_null: Any = None,
    block_size: Any = None,
    null_vectors: Sequence[np.ndarray] = (),
) -> NearNull:
    """Work out the near-null vectors and the block size from the arguments of `multigrid`. Collective.

    Without `null_vectors`, those of a Mat are looked up.
    """
    size = checked_block_size(block_size, domain)
    vectors = as_vectors(near_null, "near_null", domain)
    null_vectors = null_vectors or as_null_vectors(None, A, domain)
    if domain.comm.allreduce(coordinates is not None, op=max):
        if vectors:
            raise InputError("give coordinates or near_null, not both")
        return rigid_motions(petsc_objects.as_nodes(coordinates), size, domain)._replace(null_vectors=null_vectors)
    if not vectors and petsc_objects.is_a(A, "Mat") and A.getNearNullSpace():
        vectors = petsc_null_space.null_vectors(A.getNearNullSpace(), domain)
        size = size or (A.getBlockSize() if A.getBlockSize() > 1 else None)
    return NearNull(size, vectors, null_vectors)
