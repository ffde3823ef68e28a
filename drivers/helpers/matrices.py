"""The benchmark's matrices."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee
from scipy.spatial import Delaunay

from helpers.applications import APPLICATIONS, Application, tetrahedra
from helpers.hard_problems import HARD_PROBLEMS
from helpers.other_bases import OTHER_BASES
from helpers.structures import STRUCTURES
from pcg.base.errors import InputError
from pcg.base.outputs import prepare_output, written_whole
from pcg.files.problems.problem import load_rows
from pcg.files.problems.recipe import Recipe
from pcg.files.problems.suitesparse import cache_folder
from pcg.parallel.comm import ALONE, Comm, together

STIFFNESS = ["bcsstk14", "bcsstk15", "bcsstk16", "bcsstk17", "bcsstk18", "bcsstk27"]
LARGE = ["poisson3d:128", "diffusion3d:128", "diffusion3d:124", "unstructured:1000000"]
FINITE_ELEMENTS = ["elastic:42", "tetrahedra:80", "ordered-tetrahedra:80"]
TINY = ["plane:32"]
_SHIFT = 1e-3


def whole_problem(spec: str, comm: Comm) -> Application:
    """Any --matrix SPEC, unstructured:N, ordered-tetrahedra:M, or KIND:M of an application or a hard problem.

    It is whole, on every rank.
    """
    # Assembly takes gigabytes, so one rank does it.
    with together(comm):
        problem = _made(spec) if comm.rank == 0 else None
    whole = comm.bcast(problem)
    assert whole is not None
    return whole


def _made(spec: str) -> Application:
    makers = {
        **APPLICATIONS,
        **HARD_PROBLEMS,
        **STRUCTURES,
        **OTHER_BASES,
        "ordered-tetrahedra": _ordered_tetrahedra,
        "unstructured": _mesh_laplacian,
    }
    name, _, size = spec.partition(":")
    if name not in makers:
        return Application(load_rows(Recipe(spec), ALONE).csr)
    if not size.isdecimal() or int(size) < 4:
        raise InputError(f"{spec!r} needs a whole size of at least 4, as in {name}:20")
    return _cached(name, makers[name], int(size))


def _cached(name: str, make: Callable[[int], Application], size: int) -> Application:
    """Assembly takes longer than the benchmark. The file's name changes with the code that makes it."""
    sources = Path(inspect.getfile(Application)).read_bytes() + Path(inspect.getfile(make)).read_bytes()
    path = cache_folder() / "benchmark" / f"{name}-{size}-{hashlib.sha256(sources).hexdigest()[:8]}.npz"
    if not path.exists():
        prepare_output(path)
        matrix, coordinates = make(size)
        with written_whole(path) as partial, partial.open("wb") as file:
            np.savez(file, data=matrix.data, indices=matrix.indices, indptr=matrix.indptr, coordinates=coordinates)
    with np.load(path) as kept:
        return Application(sparse.csr_array((kept["data"], kept["indices"], kept["indptr"])), kept["coordinates"])


def _ordered_tetrahedra(cells: int) -> Application:
    return Application(_well_ordered(tetrahedra(cells).matrix))


def _mesh_laplacian(points: int) -> Application:
    """The graph Laplacian of a Delaunay mesh of random points, plus a shift, in reverse Cuthill-McKee order."""
    starts, neighbours = Delaunay(np.random.default_rng(0).random((points, 2))).vertex_neighbor_vertices
    graph = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), (points, points))
    matrix = sparse.csr_array(laplacian(_well_ordered(graph)) + _SHIFT * sparse.identity(points))
    matrix.sort_indices()
    return Application(matrix)


def _well_ordered(matrix: sparse.csr_array) -> sparse.csr_array:
    order = reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True)
    ordered = matrix[order][:, order]
    ordered.sort_indices()
    return ordered
