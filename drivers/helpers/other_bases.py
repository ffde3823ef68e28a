"""Laplace's equation in bases in which the constant function is no vector of ones. Each takes the cells a side."""

import logging
from collections.abc import Callable

import numpy as np
from scipy import sparse

from helpers.applications import Application, symmetric_block
from helpers.hard_problems import discontinuous

_PENALTY = 20.0


def hierarchical(cells: int) -> Application:
    """Quadratic squares, whose basis adds functions for the edges and the middles to the bilinear ones."""
    from skfem import Basis, ElementQuadP, MeshQuad
    from skfem.models.poisson import laplace

    # scikit-fem would advise its nodal basis instead.
    logging.getLogger("skfem").setLevel(logging.ERROR)
    ticks = np.linspace(0, 1, cells + 1)
    basis = Basis(MeshQuad.init_tensor(ticks, ticks), ElementQuadP(2))
    return Application(symmetric_block(laplace.assemble(basis), basis.complement_dofs(basis.get_dofs())))


def legendre(cells: int) -> Application:
    """Symmetric interior penalties on squares, with the nine products of Legendre's first three polynomials."""
    # On a cell of length 1: the polynomials' values and slopes at its left and right ends.
    left, right, left_slope, right_slope = np.array([[1, -1, 1], [1, 1, 1], [0, 2, -6], [0, 2, 6]])
    before, after = sparse.eye_array(cells + 1, cells, k=-1), sparse.eye_array(cells + 1, cells)
    jumps = sparse.kron(before, [right]) - sparse.kron(after, [left])
    slopes = sparse.kron(before, [right_slope]) + sparse.kron(after, [left_slope])
    fluxes = jumps.T @ sparse.diags_array(1 / (before + after).sum(axis=1)) @ slopes
    mass = sparse.diags_array(np.tile([1, 1 / 3, 1 / 5], cells))
    line = sparse.diags_array(np.tile([0.0, 4, 12], cells)) - fluxes - fluxes.T + _PENALTY * jumps.T @ jumps
    by_cell = np.arange(9 * cells**2).reshape(cells, 3, cells, 3).transpose(0, 2, 1, 3).ravel()
    return Application(symmetric_block(sparse.kron(line, mass) + sparse.kron(mass, line), by_cell))


def periodic(cells: int) -> Application:
    """Linear triangles, held at a corner. Opposite edges are tied: they differ by one more unknown for each axis."""
    from skfem import Basis, ElementTriP1, MeshTri
    from skfem.models.poisson import laplace

    ticks = np.arange(cells + 1.0)
    mesh = MeshTri.init_tensor(ticks, ticks)
    (past_x, past_y), (x, y) = np.divmod(mesh.p.astype(int), cells)
    twins = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), cells * x + y)))
    ties = sparse.hstack([twins, sparse.csr_array(np.stack([past_x, past_y], axis=1).astype(float))], format="csr")
    matrix = ties.T @ laplace.assemble(Basis(mesh, ElementTriP1())) @ ties
    return Application(symmetric_block(matrix, np.arange(1, cells**2 + 2)))


def penalty(cells: int) -> Application:
    """As `discontinuous`, with a penalty of 100."""
    return discontinuous(cells, 100.0)


OTHER_BASES: dict[str, Callable[[int], Application]] = {
    "hierarchical": hierarchical,
    "legendre": legendre,
    "periodic": periodic,
    "penalty": penalty,
}
