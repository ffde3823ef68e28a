"""Four kinds of system that users have. Each takes the points or cells a side; the first two need scikit-fem."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage, sparse

if TYPE_CHECKING:
    from skfem import Mesh

# Of a cell's side. More would turn some tetrahedra inside out.
_MOST_DISPLACEMENT = 0.15
# The permeability then spans about six decades. With many more, a residual of 1e-8 is out of any solver's reach.
_POROUS_LOG_DEVIATION = 1.5
_POROUS_SMOOTHING_CELLS = 3


class Application(NamedTuple):
    matrix: sparse.csr_array
    # The nodes of an elastic body, a row each; they give multigrid its rigid motions. Empty for a scalar problem.
    coordinates: np.ndarray = np.zeros((0, 3))


def elastic(cells: int, poisson_ratio: float = 0.3) -> Application:
    """Linear elasticity on displaced hexahedra, clamped at one end."""
    from skfem import MeshHex

    return elastic_body(*displaced_cube(MeshHex, cells), poisson_ratio)


def tetrahedra(cells: int) -> Application:
    """Laplace on displaced tetrahedra, fixed on one face, with the nodes in random order."""
    from skfem import Basis, ElementTetP1, MeshTet
    from skfem.models.poisson import laplace

    mesh, free = displaced_cube(MeshTet, cells)
    matrix = laplace.assemble(Basis(mesh, ElementTetP1(), intorder=1))
    return Application(symmetric_block(matrix, np.random.default_rng(1).permutation(free)))


def porous(side: int) -> Application:
    """7 points, with a smooth log-normal permeability."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((side,) * 3), _POROUS_SMOOTHING_CELLS)
    return Application(finite_volumes(np.exp(_POROUS_LOG_DEVIATION * field / field.std())))


def plane(side: int) -> Application:
    """5 points, with random coefficients."""
    return Application(finite_volumes(np.random.default_rng(0).uniform(0.5, 1.5, (side, side))))


APPLICATIONS: dict[str, Callable[[int], Application]] = {
    "elastic": elastic,
    "tetrahedra": tetrahedra,
    "porous": porous,
    "plane": plane,
}


def displaced_cube(kind: "type[Mesh]", cells: int) -> "tuple[Mesh, np.ndarray]":
    """A mesh with every node moved at random, and the nodes that are not on its first face."""
    ticks = np.arange(cells + 1.0)
    regular = kind.init_tensor(ticks, ticks, ticks)
    moves = np.random.default_rng(0).uniform(-_MOST_DISPLACEMENT, _MOST_DISPLACEMENT, regular.p.shape)
    return kind(regular.p + moves, regular.t), np.flatnonzero(regular.p[0] > 0)


def elastic_body(mesh: "Mesh", free: np.ndarray, poisson_ratio: float = 0.3) -> Application:
    """Linear elasticity on hexahedra, for the nodes that are free. A node's three unknowns follow each other."""
    from skfem import Basis, ElementHex1, ElementVector
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    basis = Basis(mesh, ElementVector(ElementHex1()), intorder=2)
    matrix = linear_elasticity(*lame_parameters(1.0, poisson_ratio)).assemble(basis)
    return Application(symmetric_block(matrix, basis.nodal_dofs.T[free].ravel()), mesh.p.T[free])


def symmetric_block(matrix: sparse.csr_matrix, unknowns: np.ndarray) -> sparse.csr_array:
    """Assembly leaves a matrix symmetric only to rounding, which PETSc's one triangle would not show."""
    block = sparse.csr_array(matrix)[unknowns][:, unknowns]
    return sorted_csr((block + block.T) / 2)


def finite_volumes(coefficients: np.ndarray) -> sparse.csr_array:
    """Cells joined by the harmonic means of their coefficients, and fixed on the first face."""
    cells = np.arange(coefficients.size).reshape(coefficients.shape)
    values, shape = coefficients.ravel(), (coefficients.size,) * 2
    links = sparse.csr_array(shape)
    for axis in range(coefficients.ndim):
        lower, upper = np.delete(cells, -1, axis).ravel(), np.delete(cells, 0, axis).ravel()
        links += sparse.csr_array((2 / (1 / values[lower] + 1 / values[upper]), (lower, upper)), shape)
    links += links.T
    diagonal = links.sum(axis=1)
    diagonal[cells[0].ravel()] += 2 * coefficients[0].ravel()
    return sorted_csr(sparse.diags_array(diagonal) - links)


def sorted_csr(matrix: sparse.sparray) -> sparse.csr_array:
    csr = sparse.csr_array(matrix)
    csr.sort_indices()
    return sparse.csr_array((csr.data, csr.indices.astype(np.int32), csr.indptr.astype(np.int32)), csr.shape)
