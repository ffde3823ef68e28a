"""Slender and nearly incompressible structures, which suit a direct solver. Each takes the cells a side."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import sparse

from helpers.applications import Application, elastic_body, symmetric_block

# Of the side, for the plate and the roof.
_THICKNESS = 1e-3
_POISSON_RATIO = 0.3
# A flat cell does not resist turning about its normal, so that angle gets this share of the others' stiffness.
_DRILLING = 1e-3


def rubber(cells: int, poisson_ratio: float = 0.4999) -> Application:
    """A nearly incompressible square of quadratic triangles in plane strain, clamped on one edge."""
    from skfem import Basis, ElementTriP2, ElementVector, MeshTri
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    ticks = np.linspace(0, 1, cells + 1)
    basis = Basis(MeshTri.init_tensor(ticks, ticks), ElementVector(ElementTriP2()), intorder=2)
    matrix, free = linear_elasticity(*lame_parameters(1.0, poisson_ratio)).assemble(basis), basis.doflocs[0] > 0
    return Application(symmetric_block(matrix, np.flatnonzero(free)), basis.doflocs.T[free][::2])


def slender_beam(cells: int) -> Application:
    """A beam of bricks that is a hundred times as long as it is thick, clamped at one end."""
    from skfem import MeshHex

    across = np.linspace(0, 1, cells + 1)
    mesh = MeshHex.init_tensor(np.linspace(0, 100, 100 * cells + 1), across, across)
    return elastic_body(mesh, np.flatnonzero(mesh.p[0] > 0))


def plate(cells: int) -> Application:
    """A thin square plate, clamped on two edges. A node has three displacements and three angles."""
    return _folded_plate(cells, 0.0, _THICKNESS)


def roof(cells: int, thickness: float = _THICKNESS) -> Application:
    """The same plate, bent into a cylindrical shell of 80°."""
    return _folded_plate(cells, np.radians(80), thickness)


STRUCTURES: dict[str, Callable[[int], Application]] = {
    "roof": roof,
    "plate": plate,
    "rubber": rubber,
    "slender-beam": slender_beam,
}


def _folded_plate(cells: int, arc: float, thickness: float) -> Application:
    """Flat strips along x, each of which is turned a little further about that axis."""
    side, slopes = 1 / cells, arc * ((np.arange(cells) + 0.5) / cells - 0.5)
    nodes, flat = np.arange((cells + 1) ** 2).reshape(cells + 1, -1), _flat_cell(side, thickness)
    rows, columns, values = [], [], []
    for strip, (cosine, sine) in enumerate(zip(np.cos(slopes), np.sin(slopes), strict=True)):
        turn = np.kron(np.eye(8), [[1, 0, 0], [0, cosine, sine], [0, -sine, cosine]])
        corners = np.stack([nodes[strip + j, i : cells + i] for j in (0, 1) for i in (0, 1)], axis=1)
        unknowns = (6 * corners[:, :, None] + np.arange(6)).reshape(cells, 24)
        rows.append(np.repeat(unknowns, 24))
        columns.append(np.tile(unknowns, 24).ravel())
        values.append(np.tile((turn.T @ flat @ turn).ravel(), cells))
    matrix = sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))
    y, z = (np.repeat(np.append(0, np.cumsum(side * part(slopes))), cells + 1) for part in (np.cos, np.sin))
    points, free = np.stack([nodes.ravel() % (cells + 1) * side, y, z], axis=1), nodes[:, 1:-1].ravel()
    return Application(symmetric_block(matrix, (6 * free[:, None] + np.arange(6)).ravel()), points[free])


def _flat_cell(side: float, thickness: float) -> np.ndarray:
    """A bilinear square that stretches, bends and shears. Shear is sampled on its middle lines, or it would lock."""
    u, v, w, about_x, about_y, about_z = np.eye(6)
    nu, shear = _POISSON_RATIO, thickness / (2 + 2 * _POISSON_RATIO)
    plane_stress = np.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]]) / (1 - nu**2)
    slope, middle, stiffness = np.array([-1, 1]) / side, np.array([0.5, 0.5]), np.zeros((24, 24))
    for s, t in product([0.5 - 12**-0.5, 0.5 + 12**-0.5], repeat=2):
        along_x, along_y = np.array([1 - s, s]), np.array([1 - t, t])
        dx, dy = np.kron(along_y, slope), np.kron(slope, along_x)
        for strains, law in (
            ([np.kron(dx, u), np.kron(dy, v), np.kron(dy, u) + np.kron(dx, v)], thickness * plane_stress),
            (
                [np.kron(dx, about_y), -np.kron(dy, about_x), np.kron(dy, about_y) - np.kron(dx, about_x)],
                thickness**3 / 12 * plane_stress,
            ),
            (
                [
                    np.kron(dx, w) + np.kron(np.kron(along_y, middle), about_y),
                    np.kron(dy, w) - np.kron(np.kron(middle, along_x), about_x),
                    np.kron(np.kron(along_y, along_x), about_z) - (np.kron(dx, v) - np.kron(dy, u)) / 2,
                ],
                shear * np.diag([5 / 6, 5 / 6, _DRILLING]),
            ),
        ):
            stiffness += side**2 / 4 * np.transpose(strains) @ law @ strains
    return stiffness
