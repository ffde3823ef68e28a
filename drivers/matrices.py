"""The benchmark's matrices."""

import numpy as np
from applications import APPLICATIONS, Application, tetrahedra
from scipy import sparse
from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee
from scipy.spatial import Delaunay

from pcg.parallel.comm import ALONE, Comm, together
from pcg.problems.problem import Recipe, load_rows

STIFFNESS = ["bcsstk14", "bcsstk15", "bcsstk16", "bcsstk17", "bcsstk18", "bcsstk27"]
LARGE = ["poisson3d:128", "diffusion3d:128", "unstructured:1000000"]
FINITE_ELEMENTS = ["elastic:42", "tetrahedra:80", "ordered-tetrahedra:80"]
TINY = ["plane:32"]
_SHIFT = 1e-3


def whole_problem(spec: str, comm: Comm) -> Application:
    """Any --matrix SPEC, unstructured:N, ordered-tetrahedra:M, or KIND:M from applications.py; whole, on every rank."""
    # Assembly takes gigabytes, so one rank does it.
    with together(comm):
        problem = _made(spec) if comm.rank == 0 else None
    whole = comm.bcast(problem)
    assert whole is not None
    return whole


def _made(spec: str) -> Application:
    name, _, size = spec.partition(":")
    if name in APPLICATIONS:
        return APPLICATIONS[name](int(size))
    if name == "ordered-tetrahedra":
        return Application(_well_ordered(tetrahedra(int(size)).matrix))
    if name == "unstructured":
        return Application(_mesh_laplacian(int(size)))
    return Application(load_rows(Recipe(spec), ALONE).csr)


def _mesh_laplacian(points: int) -> sparse.csr_array:
    """The graph Laplacian of a Delaunay mesh of random points, plus a shift, in reverse Cuthill-McKee order."""
    starts, neighbours = Delaunay(np.random.default_rng(0).random((points, 2))).vertex_neighbor_vertices
    graph = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), (points, points))
    matrix = sparse.csr_array(laplacian(_well_ordered(graph)) + _SHIFT * sparse.identity(points))
    matrix.sort_indices()
    return matrix


def _well_ordered(matrix: sparse.csr_array) -> sparse.csr_array:
    order = reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True)
    ordered = matrix[order][:, order]
    ordered.sort_indices()
    return ordered
