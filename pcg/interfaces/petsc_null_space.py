"""PETSc's NullSpace as vectors that span it."""

import sys
from contextlib import ExitStack
from typing import Any

import numpy as np

from pcg.base.errors import InputError
from pcg.interfaces.petsc_objects import local_part
from pcg.parallel.domain import Domain
from pcg.preconditioners.petsc import held
from pcg.space.probes import random_vector

_MOST_HIDDEN_VECTORS = 32
_NEGLIGIBLE = 1e-10


def null_space_of(mat: Any, domain: Domain) -> list[np.ndarray]:
    """Return vectors that span the null space of MatSetNullSpace. Collective."""
    if not mat.getNullSpace():
        return []
    with ExitStack() as scope:
        return null_vectors(held(mat.getNullSpace(), scope), domain)


def null_vectors(null_space: Any, domain: Domain) -> list[np.ndarray]:
    """Return vectors that span a PETSc NullSpace. Collective.

    That of MatNullSpaceSetFunction shows no vectors, so they are found as what it removes from random ones.
    """
    constant = [np.ones(len(domain.rows), domain.dtype)] if null_space.hasConstant() else []
    vectors, petsc = constant + [local_part(vector) for vector in null_space.getVecs()], sys.modules["petsc4py.PETSc"]
    with ExitStack() as scope:
        probe = held(petsc.Vec().createMPI((len(domain.rows), domain.n), comm=null_space.getComm()), scope)
        for seed in range(_MOST_HIDDEN_VECTORS + 1):
            values = random_vector(domain, seed)
            probe.setArray(values)
            null_space.remove(probe)
            removed = values - local_part(probe)
            if _rank([*vectors, removed], domain) == _rank(vectors, domain):
                return vectors
            vectors.append(removed)
    raise InputError(
        f"the function of MatNullSpaceSetFunction removes over {_MOST_HIDDEN_VECTORS} directions, or is not linear; "
        "give the null space by its vectors"
    )


def _rank(vectors: list[np.ndarray], domain: Domain) -> int:
    """Count the independent ones among the vectors. Collective."""
    rows = np.reshape(vectors, (len(vectors), len(domain.rows)))
    products = domain.comm.allreduce(rows.conj() @ rows.T)
    lengths = np.sqrt(np.maximum(products.diagonal().real, _NEGLIGIBLE))
    return int(np.count_nonzero(np.linalg.eigvalsh(products / lengths / lengths[:, None]) > _NEGLIGIBLE))
