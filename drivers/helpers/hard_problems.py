"""Systems on which multigrid methods often fail. Each takes the points or cells a side; most need scikit-fem."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from helpers.applications import Application, displaced_cube, elastic, elastic_body, finite_volumes, symmetric_block

if TYPE_CHECKING:
    from skfem import Basis, Element

_CELLS_PER_PATCH = 8
_INCLUSIONS, _INCLUSION_RADIUS = 30, 0.08
_PIXELS_PER_MARK = 1000
_SHELL_THICKNESS = 0.01


def patches(side: int, contrast: float = 1e5) -> Application:
    """5 points, on square patches that are of one material or the other at random."""
    is_soft = np.random.default_rng(0).random((-(-side // _CELLS_PER_PATCH),) * 2) < 0.5
    is_soft = is_soft.repeat(_CELLS_PER_PATCH, axis=0).repeat(_CELLS_PER_PATCH, axis=1)[:side, :side]
    return Application(finite_volumes(np.where(is_soft, 1 / contrast, 1.0)))


def inclusions(cells: int, contrast: float = 1e6) -> Application:
    """Diffusion on displaced tetrahedra, with balls that conduct far better than the rest."""
    from skfem import Basis, ElementTetP1, MeshTet

    mesh, free = displaced_cube(MeshTet, cells)
    middles, is_inside = mesh.p[:, mesh.t].mean(axis=1).T / cells, np.zeros(mesh.nelements, bool)
    for centre in np.random.default_rng(0).random((_INCLUSIONS, 3)):
        is_inside |= np.linalg.norm(middles - centre, axis=1) < _INCLUSION_RADIUS
    conductivity = np.where(is_inside, contrast, 1.0)[:, None] * np.eye(3)[:, :, None, None]
    return _diffusion(Basis(mesh, ElementTetP1(), intorder=1), conductivity, free)


def picture(side: int) -> Application:
    """The graph by which a random walker segments white noise. Its weights span ten decades."""
    rng, line = np.random.default_rng(0), sparse.eye_array(side, k=1)
    grey, is_free = rng.random(side * side), rng.permutation(side * side) >= side * side / _PIXELS_PER_MARK
    links = sparse.coo_array(sparse.kronsum(line, line, format="csr"))
    links.eliminate_zeros()
    links.data = np.exp(-100 * (grey[links.row] - grey[links.col]) ** 2) + 1e-10
    weights = sparse.csr_array(links + links.T)
    return Application(symmetric_block(sparse.diags_array(weights.sum(axis=1)) - weights, np.flatnonzero(is_free)))


def quadratic(cells: int) -> Application:
    """Laplace with quadratic elements on displaced tetrahedra."""
    from skfem import Basis, ElementTetP2, MeshTet

    basis = Basis(displaced_cube(MeshTet, cells)[0], ElementTetP2(), intorder=2)
    return _diffusion(basis, np.eye(3)[:, :, None, None], np.flatnonzero(basis.doflocs[0] > 0.2))


def cubic(cells: int) -> Application:
    """Laplace with cubic elements on triangles."""
    from skfem import ElementTriP3

    basis = _unit_square(cells, ElementTriP3())
    return _diffusion(basis, np.eye(2)[:, :, None, None], np.flatnonzero(basis.doflocs[0] > 0))


def discontinuous(cells: int, penalty: float = 10.0) -> Application:
    """Laplace by the symmetric interior penalty method on linear triangles, whose three unknowns follow each other."""
    from skfem import BilinearForm, ElementTriDG, ElementTriP1, FacetBasis, InteriorFacetBasis, asm
    from skfem.helpers import dot, grad, jump
    from skfem.models.poisson import laplace

    basis = _unit_square(cells, ElementTriDG(ElementTriP1()))
    sides = [InteriorFacetBasis(basis.mesh, basis.elem, side=side) for side in (0, 1)]

    def on_a_side(
        u: np.ndarray, v: np.ndarray, jumps: Sequence[np.ndarray], normal: np.ndarray, h: np.ndarray
    ) -> np.ndarray:
        return (
            penalty / h * jumps[0] * jumps[1] - (dot(grad(u), normal) * jumps[1] + dot(grad(v), normal) * jumps[0]) / 2
        )

    between = BilinearForm(lambda u, v, w: on_a_side(u, v, jump(w, u, v), w.n, w.h))
    edge = BilinearForm(lambda u, v, w: 2 * on_a_side(u, v, (u, v), w.n, w.h))
    matrix = laplace.assemble(basis) + asm(between, sides, sides)
    return Application(symmetric_block(matrix + edge.assemble(FacetBasis(basis.mesh, basis.elem)), np.arange(basis.N)))


def rotated(cells: int) -> Application:
    """Linear triangles, with a conductivity that is 10,000 times as large along a direction of 30°."""
    from skfem import ElementTriP1

    basis, along = _unit_square(cells, ElementTriP1()), np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    conductivity = np.outer(along, along) + 1e-4 * np.eye(2)
    return _diffusion(basis, conductivity[:, :, None, None], np.flatnonzero(basis.doflocs[0] > 0))


def boundary_layer(cells: int) -> Application:
    """Laplace on bricks, which become a thousand times thinner towards one face."""
    from skfem import Basis, ElementHex1, MeshHex

    ticks = np.arange(cells + 1.0)
    mesh = MeshHex.init_tensor(ticks, ticks, np.append(0, np.cumsum(np.geomspace(1e-3, 1, cells))))
    basis = Basis(mesh, ElementHex1(), intorder=2)
    return _diffusion(basis, np.eye(3)[:, :, None, None], np.flatnonzero(mesh.p[0] > 0))


def incompressible(cells: int) -> Application:
    """As `elastic`, with a Poisson's ratio of 0.499."""
    return elastic(cells, poisson_ratio=0.499)


def shell(cells: int) -> Application:
    """A quarter of a cylinder, clamped at one end. Two layers of bricks make a wall of a hundredth of its radius."""
    from skfem import MeshHex

    ticks = np.linspace(0, 1, cells + 1)
    flat = MeshHex.init_tensor(ticks, ticks, np.linspace(0, _SHELL_THICKNESS, 3))
    length, angle, radius = flat.p[0] * 2, flat.p[1] * np.pi / 2, 1 + flat.p[2]
    mesh = MeshHex(np.array([length, radius * np.cos(angle), radius * np.sin(angle)]), flat.t)
    return elastic_body(mesh, np.flatnonzero(length > 0))


HARD_PROBLEMS: dict[str, Callable[[int], Application]] = {
    "patches": patches,
    "inclusions": inclusions,
    "picture": picture,
    "quadratic": quadratic,
    "cubic": cubic,
    "discontinuous": discontinuous,
    "rotated": rotated,
    "boundary-layer": boundary_layer,
    "incompressible": incompressible,
    "shell": shell,
}


def _unit_square(cells: int, element: "Element") -> "Basis":
    from skfem import Basis, MeshTri

    ticks = np.linspace(0, 1, cells + 1)
    return Basis(MeshTri.init_tensor(ticks, ticks), element)


def _diffusion(basis: "Basis", conductivity: np.ndarray, free: np.ndarray) -> Application:
    """The conductivity is a matrix in its first two axes, and may vary with the element along the third."""
    from skfem import BilinearForm
    from skfem.helpers import dot, grad, mul

    form = BilinearForm(lambda u, v, _: dot(mul(conductivity, grad(u)), grad(v)))
    return Application(symmetric_block(form.assemble(basis), free))
