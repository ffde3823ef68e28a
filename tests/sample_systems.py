"""Systems as people write them, and their right answers."""

import re
import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from support import VARIANTS, joined, mine

import pcg

# Where the spectrum has wide gaps, a deep pipeline starts again every few steps, and loses CG's rate.
SHALLOW_VARIANTS = [name for name in VARIANTS if not name.startswith("deep")]


def laplacian(m=20, neumann=False):
    """The 5-point one on an m × m grid."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)).tolil()
    if neumann:
        line[0, 0] = line[-1, -1] = 1
    return sparse.csr_array(sparse.kronsum(line, line))


def normal(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def scaled_by(matrix, scales):
    return sparse.csr_array(sparse.diags_array(scales) @ matrix @ sparse.diags_array(scales))


def distance(x, exact):
    return np.abs(x - exact).max() / np.abs(exact).max()


def rod(n=50, penalty=1e30):
    """Its ends are held at 1 and 2."""
    matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    matrix[0, 0] = matrix[-1, -1] = penalty
    return sparse.csr_array(matrix), np.r_[penalty, np.zeros(n - 2), 2 * penalty], np.linspace(1, 2, n)


def with_empty_rows(matrix, rows):
    keep = sparse.diags_array(np.isin(np.arange(matrix.shape[0]), rows, invert=True).astype(float))
    return sparse.csr_array(keep @ matrix @ keep)


def with_identity_rows(matrix, rows):
    held = np.isin(np.arange(matrix.shape[0]), rows)
    return sparse.csr_array(with_empty_rows(matrix, rows) + sparse.diags_array(held.astype(float)))


def springs(m=16, digits=10):
    """A and b of a grid whose first side a penalty holds. Springs fill the gap by which a penalty is found."""
    stiffness, values = np.zeros(m * m), np.zeros(m * m)
    stiffness[:m], values[:m] = 10.0**digits, np.linspace(1, 2, m)
    steps = 10.0 ** np.arange(2, digits, 2)
    stiffness[-7 * np.arange(1, len(steps) + 1)] = steps
    return sparse.csr_array(laplacian(m) + sparse.diags_array(stiffness)), stiffness * values


def picture(m, seed, shift=0.0):
    """A and b for segmenting white noise from 20 marked pixels. The weights of its graph span ten decades."""
    rng, links = np.random.default_rng(seed), sparse.coo_array(sparse.triu(laplacian(m), 1))
    grey, marked = rng.random(m * m), rng.permutation(m * m) < 20
    weights = np.exp(-100 * (grey[links.row] - grey[links.col]) ** 2) + 1e-10
    weights = sparse.csr_array((weights, (links.row, links.col)), links.shape)
    rows = sparse.csr_array(sparse.diags_array((weights + weights.T).sum(axis=1) + shift) - weights - weights.T)[
        ~marked
    ]
    return rows[:, ~marked], -rows[:, marked] @ (np.arange(20) % 2)


def inclusions(seed, contrast=1e9, m=24):
    """Diffusion on a grid with four stiff squares, which touch no boundary."""
    stiffness = np.ones((m, m))
    for row, column in np.random.default_rng(seed).integers(2, m - 6, (4, 2)):
        stiffness[row : row + 4, column : column + 4] = contrast
    links, k = sparse.coo_array(sparse.triu(laplacian(m), 1)), stiffness.ravel()
    weights = sparse.coo_array((np.minimum(k[links.row], k[links.col]), (links.row, links.col)), links.shape)
    weights = weights + weights.T
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1) + laplacian(m).sum(axis=1)) - weights)


def assembled(kind):
    """By scikit-fem, before any boundary condition: the basis, A, b, the boundary's unknowns and their values."""
    import skfem
    from skfem.models.elasticity import linear_elasticity
    from skfem.models.poisson import laplace

    if kind == "scalar":
        basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP2())
        A, boundary = laplace.assemble(basis), basis.get_dofs().all()
    else:
        basis = skfem.Basis(skfem.MeshTet().refined(2), skfem.ElementVector(skfem.ElementTetP1()))
        A, boundary = linear_elasticity(1.5, 1.0).assemble(basis), basis.get_dofs(lambda x: x[0] == 0).all()
    return basis, A, 0.01 * normal(basis.N), boundary, 1 + np.sin(3 * basis.doflocs.sum(axis=0))


def solved_by_all(comm, A, b, x0=None, notes=(), null_space=None, variants=VARIANTS, allowed=None, **options):
    """Each variant's result, with its whole x. `notes` are parts of the warnings that must come.

    No other may, but for those that match the pattern `allowed`.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        matrix = pcg.DistributedMatrix.from_root(A, comm)
        parts = {"x0": x0, "null_space": null_space}
        parts = {name: mine(matrix, value) if isinstance(value, np.ndarray) else value for name, value in parts.items()}
        results = [pcg.solve(matrix, mine(matrix, b), variant, **parts, **options) for variant in variants]
    told = {str(each.message) for each in caught if not (allowed and re.match(allowed, str(each.message)))}
    assert len(told) == len(notes) and all(any(note in text for text in told) for note in notes), told
    return [replace(result, x=joined(comm, result.x)) for result in results]


def assert_solved(results, exact, within):
    for place, result in enumerate(results):
        assert result.converged and distance(result.x, exact) < within, (
            place,
            result.reason,
            distance(result.x, exact),
        )


def elastic_body(*cells, clamped=True, seed=0, stretch=1, lame=1.5):
    """By scikit-fem, on displaced quadrilaterals or hexahedra: the matrix, and its nodes a row each."""
    import skfem
    from skfem.models.elasticity import linear_elasticity

    kind, element = (skfem.MeshHex, skfem.ElementHex1) if len(cells) == 3 else (skfem.MeshQuad, skfem.ElementQuad1)
    regular = kind.init_tensor(*(np.arange(count + 1.0) for count in cells))
    points = regular.p + np.random.default_rng(seed).uniform(-0.15, 0.15, regular.p.shape)
    mesh = kind(np.vstack([stretch * points[:1], points[1:]]), regular.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(element()), intorder=2)
    nodes = np.flatnonzero(regular.p[0] >= clamped)
    unknowns = basis.nodal_dofs.T[nodes].ravel()
    matrix = sparse.csr_array(linear_elasticity(lame, 1.0).assemble(basis))[unknowns][:, unknowns]
    return sparse.csr_array((matrix + matrix.T) / 2).sorted_indices(), mesh.p.T[nodes]


def rigid_motions_of(nodes):
    """A column for each."""
    axes = np.eye(nodes.shape[1])
    rotations = [nodes @ (np.outer(one, other) - np.outer(other, one)) for one, other in combinations(axes, 2)]
    return np.stack([*(np.tile(axis, len(nodes)) for axis in axes), *(each.ravel() for each in rotations)], axis=1)


def with_phases(matrix, seed=0, spread=0.1):
    """Hermitian, with the spectrum of the real `matrix`."""
    phases = sparse.diags_array(np.exp(1j * spread * normal(matrix.shape[0], seed)))
    turned = phases @ matrix @ phases.conj()
    return sparse.csr_array((turned + turned.conj().T) / 2)


def conducting(m, seed=0, contrast=1.0, across=1.0, held=True):
    """Diffusion on a grid whose conductivity is `contrast` in four squares, and `across` times as much along one axis.

    Its pattern is always the same. If it is not `held`, the constants are its null space.
    """
    k = np.ones((m, m))
    for row, column in np.random.default_rng(seed).integers(0, m - m // 4, (4, 2)):
        k[row : row + m // 4, column : column + m // 4] = contrast
    return with_conductivities(k, across, held)


def with_conductivities(k, across=1.0, held=True):
    """As `conducting`, with a square array of the nodes' conductivities."""
    m = len(k)
    links, k = sparse.coo_array(sparse.triu(laplacian(m), 1)), k.ravel()
    values = np.minimum(k[links.row], k[links.col]) * np.where(links.col - links.row == 1, across, 1)
    weights = sparse.coo_array((values, (links.row, links.col)), links.shape)
    weights = weights + weights.T
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1) + held * (np.arange(m * m) < m)) - weights)


def as_assembled(matrix, seed=0):
    """The same pattern, with values that are symmetric only to rounding."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data *= 1 + 2e-16 * np.random.default_rng(seed).integers(-1, 2, matrix.nnz)
    return matrix


def plate(m):
    """A fourth-order problem in the plane, which suits neither Jacobi nor multigrid."""
    return sparse.csr_array(laplacian(m) @ laplacian(m)).sorted_indices()


def cube(m):
    """The 7-point Laplacian, whose factor is far dearer than multigrid."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    return sparse.csr_array(sparse.kronsum(laplacian(m), line))
