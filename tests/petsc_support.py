"""Mats and KSPs for the tests that run under PETSc. petsc4py is imported only on the ranks."""

import numpy as np
from scipy import sparse
from support import joined

CONTEXTS = {
    "HSCG": "cg",
    "CGCG": "cg",
    "GVCG": "pipecg",
    "GVCGShifted": "pipecg",
    "PipePRCG": "pipeprcg",
    "GroppCG": "groppcg",
    "GVCGReplaced": "pipecgrr",
    "Deep": "cg",
    "Flexible": "fcg",
}


def petsc():
    from petsc4py import PETSc

    return PETSc


def as_mat(whole, comm):
    """With an uneven layout, which must be kept."""
    n = whole.shape[0]
    cuts = [0, n] if comm.size == 1 else [0, n * 3 // 10, n]
    rows = sparse.csr_array(whole)[cuts[comm.rank] : cuts[comm.rank + 1]]
    rows.sort_indices()
    csr = rows.indptr.astype(petsc().IntType), rows.indices.astype(petsc().IntType), rows.data
    return petsc().Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)


def as_vec(whole, A):
    vector = A.createVecLeft()
    vector.setArray(np.asarray(whole)[slice(*A.getOwnershipRange())])
    return vector


def solver(A, options):
    database = petsc().Options()
    for name, value in options.items():
        database[name] = value
    ksp = petsc().KSP().create(A.comm)
    ksp.setOperators(A)
    try:
        ksp.setFromOptions()
        ksp.setUp()
    finally:
        for name in options:
            del database[name]
    return ksp


def solved(ksp, b, transposed=False):
    rhs = as_vec(b, ksp.getOperators()[0])
    x = rhs.duplicate()
    x.set(0)
    (ksp.solveTranspose if transposed else ksp.solve)(rhs, x)
    return joined(ksp.comm.tompi4py(), x.array)


def refill(A, whole):
    rows = sparse.csr_array(whole)[slice(*A.getOwnershipRange())]
    A.setValuesCSR(rows.indptr.astype(petsc().IntType), rows.indices.astype(petsc().IntType), rows.data)
    A.assemble()


def ours(context, **options):
    return {"ksp_type": "python", "ksp_python_type": f"pcg.petsc.{context}", "pc_type": "jacobi", **options}


def theirs(kind="cg", **options):
    return {"ksp_type": kind, "ksp_norm_type": "unpreconditioned", "pc_type": "jacobi", **options}
