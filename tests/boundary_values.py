"""Seeded finite-element systems in any units, with their boundary values written in each of four ways."""

import numpy as np
import skfem
from sample_systems import with_identity_rows
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace

WAYS = ("eliminated", "identity", "zeroed", "penalty")


def drawn(seed, elastic, way, springs):
    """A, b, and the x of a direct solve."""
    rng = np.random.default_rng([seed, elastic, WAYS.index(way), springs])
    cells = rng.integers(4, 20, 2) if rng.random() < 0.6 else rng.integers(3, 7, 3)
    mesh = (skfem.MeshTri if len(cells) == 2 else skfem.MeshTet).init_tensor(*(np.arange(each + 1.0) for each in cells))
    basis = skfem.Basis(mesh, skfem.ElementVector(mesh.elem()) if elastic else mesh.elem())
    held = basis.get_dofs(lambda x: x[0] == 0).all()
    is_held, size = np.isin(np.arange(basis.N), held), 10 ** rng.uniform(-6, 6)
    values = size * (1 + np.sin(3 * basis.doflocs.sum(axis=0)))
    penalty, unit = 10 ** rng.uniform(3, rng.choice([6, 16, 30])), 10 ** rng.uniform(-12, 12)

    A = (linear_elasticity(1.5, 1.0) if elastic else laplace).assemble(basis)
    b = size * 10 ** rng.uniform(-3, 0) * rng.standard_normal(basis.N)
    if springs:
        # Their stiffnesses fill the gap by which a penalty would stand out.
        stiffness, count = np.zeros(basis.N), rng.integers(1, 12)
        stiffest = penalty if way == "penalty" else 10 ** rng.uniform(2, 10)
        stiffness[rng.choice(np.flatnonzero(~is_held), count)] = np.geomspace(10, stiffest, count + 2)[1:-1]
        A, b = A + sparse.diags_array(stiffness), b + rng.integers(2) * stiffness * values
    A, b, values = sparse.csr_array(unit * A), unit * b, values * is_held

    if way == "eliminated":
        A, b = A[~is_held][:, ~is_held], (b - A @ values)[~is_held]
    elif way == "identity":
        A, b = with_identity_rows(A, held), np.where(is_held, values, b - A @ values)
    elif way == "zeroed":
        A = sparse.diags_array(1.0 * ~is_held) @ A + sparse.diags_array(1.0 * is_held)
        b = np.where(is_held, values, b)
    else:
        A, b = A + sparse.diags_array(penalty * unit * is_held), b + penalty * unit * values
    # The direct solve's pivots are chosen by size, so it gets rows of one scale.
    balance = sparse.diags_array(1 / A.diagonal())
    return sparse.csr_array(A), b, spsolve(sparse.csc_array(balance @ A), balance @ b)
