"""The benchmark's matrices."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee
from scipy.spatial import Delaunay

from pcg.parallel.comm import ALONE
from pcg.problems.problem import Recipe, load_rows

STIFFNESS = ["bcsstk14", "bcsstk15", "bcsstk16", "bcsstk17", "bcsstk18", "bcsstk27"]
LARGE = ["poisson3d:128", "diffusion3d:128", "unstructured:1000000"]
_SHIFT = 1e-3


def whole_matrix(spec: str) -> sparse.csr_array:
    """Any --matrix SPEC, or unstructured:N."""
    name, _, points = spec.partition(":")
    return _mesh_laplacian(int(points)) if name == "unstructured" else load_rows(Recipe(spec), ALONE).csr


def _mesh_laplacian(points: int) -> sparse.csr_array:
    """The graph Laplacian of a Delaunay mesh of random points, plus a shift, in reverse Cuthill-McKee order."""
    starts, neighbours = Delaunay(np.random.default_rng(0).random((points, 2))).vertex_neighbor_vertices
    graph = sparse.csr_matrix((np.ones(len(neighbours)), neighbours, starts), (points, points))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    matrix = sparse.csr_array(laplacian(graph[order][:, order]) + _SHIFT * sparse.identity(points))
    matrix.sort_indices()
    return matrix
