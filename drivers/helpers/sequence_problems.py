"""Sequences of systems, as programs solve them. scikit-fem assembles most, so they are symmetric only to rounding."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from skfem import (
    Basis,
    BilinearForm,
    ElementQuad1,
    ElementTetP1,
    ElementTriP1,
    ElementVector,
    MeshQuad,
    MeshTet,
    MeshTri,
)
from skfem.models.elasticity import linear_elasticity, plane_stress
from skfem.models.poisson import laplace, mass

from helpers.applications import displaced_cube, sorted_csr
from helpers.structures import roof, rubber

_VOID, _VOLUME, _MOVE = 1e-9, 0.5, 0.2


class Sequence(NamedTuple):
    """Solve k has the load `loads[k]`, and the matrix `matrices[k]` if there are several."""

    matrices: list[sparse.csr_array]
    loads: list[np.ndarray]
    # In time steps, this times the last solution is added to the load.
    carried: sparse.csr_array | None = None
    # The nodes of an elastic body, a row each.
    coordinates: np.ndarray | None = None

    rtol: float = 1e-8

    def rhs(self, index: int, last_x: np.ndarray) -> np.ndarray:
        return self.loads[index] if self.carried is None else self.loads[index] + self.carried @ last_x


def short_heat(side: int) -> Sequence:
    """100 implicit time steps on triangles. They are so short that Jacobi takes about 10 steps."""
    ticks = np.arange(side, dtype=float)
    return _heat(Basis(MeshTri.init_tensor(ticks, ticks), ElementTriP1()), count=100, time_step=0.5)


def long_heat(side: int) -> Sequence:
    """80 implicit time steps on displaced tetrahedra. In each, heat spreads over a fifth of the cube."""
    basis = Basis(displaced_cube(MeshTet, side - 1)[0], ElementTetP1(), intorder=2)
    return _heat(basis, count=80, time_step=(side / 5) ** 2)


def slow_change(side: int) -> Sequence:
    """15 diffusion problems on displaced tetrahedra. A spot that conducts ten times better drifts through them."""
    mesh, free = displaced_cube(MeshTet, side - 1)
    assemble, centres = _assembler(laplace, Basis(mesh, ElementTetP1(), intorder=1), free), mesh.p[:, mesh.t].mean(1)
    matrices = [assemble(1 + 9 * _spot(centres / side, index / 150)) for index in range(15)]
    return Sequence(matrices, [np.ones(len(free))] * len(matrices))


def topology(height: int) -> Sequence:
    """The first 30 designs of a cantilever, by the method of optimality criteria, with cubed densities."""
    mesh = MeshQuad.init_tensor(np.arange(2 * height + 1.0), np.arange(height + 1.0))
    basis, nodes = Basis(mesh, ElementVector(ElementQuad1())), np.flatnonzero(mesh.p[0] > 0)
    form, free = linear_elasticity(*plane_stress(1.0, 0.3)), basis.nodal_dofs.T[nodes].ravel()
    assemble, cell_matrices = _assembler(form, basis, free), form.elemental(basis).tolocal()
    cells = tuple(mesh.p[:, mesh.t].mean(axis=1).astype(int))
    load, u = np.zeros((2, basis.N))
    load[basis.nodal_dofs[1, (mesh.p[0] == 2 * height) & (mesh.p[1] == height // 2)]] = -1

    def filtered(values: np.ndarray) -> np.ndarray:
        grid = np.zeros((2 * height, height))
        grid[cells] = values
        return ndimage.uniform_filter(grid, 3)[cells]

    matrices, density = [], np.full(mesh.nelements, _VOLUME)
    for _ in range(30):
        matrices.append(assemble(_VOID + density**3))
        u[free] = spsolve(matrices[-1].tocsc(), load[free])
        energies = np.einsum("ie,eij,je->e", u[basis.element_dofs], cell_matrices, u[basis.element_dofs])
        gains = np.maximum(filtered(density**3 * energies), 0) / np.maximum(density, 1e-3)
        density = _next_design(density, gains)
    return Sequence(matrices, [load[free]] * len(matrices), coordinates=mesh.p.T[nodes])


def softening_rubber(cells: int) -> Sequence:
    """20 matrices of rubber under its weight, whose bulk modulus falls by 2.5% of the first each time."""
    (stiff, nodes), soft = rubber(cells, 0.499), rubber(cells, 0.3).matrix
    return _between(stiff, (stiff + soft) / 2, nodes, component=1)


def thickening_roof(cells: int) -> Sequence:
    """20 matrices of a shell under its weight, which becomes a quarter thicker and so twice as stiff in bending."""
    (thin, nodes), thick = roof(cells), roof(cells, 1.25e-3).matrix
    return _between(thin, thick, nodes, component=2)


def _between(first: sparse.csr_array, last: sparse.csr_array, nodes: np.ndarray, component: int) -> Sequence:
    """Go from one matrix to another in equal steps, on one pattern."""
    pattern = sparse.coo_array(abs(first) + abs(last))
    places = pattern.row, pattern.col
    values = np.linspace(first[places], last[places], 20)
    load = -1.0 * (np.arange(first.shape[0]) % (first.shape[0] // len(nodes)) == component)
    return Sequence([sorted_csr(sparse.coo_array((each, places))) for each in values], [load] * 20, None, nodes, 1e-6)


def _heat(basis: Basis, count: int, time_step: float) -> Sequence:
    """Backward Euler steps in an insulated body, with a source that goes once around its middle."""
    M, points = sorted_csr(mass.assemble(basis)), basis.mesh.p / basis.mesh.p.max()
    loads = [time_step * (M @ _spot(points, index / count)) for index in range(count)]
    return Sequence([sorted_csr(M + time_step * laplace.assemble(basis))], loads, M)


def _spot(points: np.ndarray, turns: float) -> np.ndarray:
    centre = 0.5 + 0.25 * np.array([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), 0])[: len(points)]
    return np.exp(-((points - centre[:, None]) ** 2).sum(axis=0) / 0.05)


def _assembler(form: BilinearForm, basis: Basis, unknowns: np.ndarray) -> Callable[[np.ndarray], sparse.csr_array]:
    """Return the function that assembles the form with a coefficient for each cell. The pattern is always the same."""
    terms = form.elemental(basis)

    def assemble(coefficients: np.ndarray) -> sparse.csr_array:
        values = (terms.data.reshape(-1, len(coefficients)) * coefficients).ravel()
        return sorted_csr(sparse.csr_array((values, tuple(terms.indices)), terms.shape)[unknowns][:, unknowns])

    return assemble


def _next_design(density: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Move material to where it gains most. Bisection finds the price at which the volume stays the same."""
    low, high = 1e-30, 1e30
    for _ in range(60):
        price = np.sqrt(low * high)
        design = np.clip(density * np.sqrt(gains / price), density - _MOVE, density + _MOVE).clip(0, 1)
        low, high = (price, high) if design.mean() > _VOLUME else (low, price)
    return design
