"""An order of the rows in which every rank's share is a compact piece of the mesh.

The rows are grouped into many small parts, and parts that follow each other lie side by side. That order is the same
for any number of ranks, so `reproducible` holds. Only the cuts depend on the ranks.

A partition for each number of ranks would have fewer ghosts. But a row's bits depend on the order, so a resumed run
could not change its ranks.
"""

from types import ModuleType

import numpy as np
from scipy import sparse

from pcg.base.errors import InputError
from pcg.matrices.metis_process import parts_by_metis
from pcg.matrices.ordering import better_order

PARTITIONS = ("rows", "compact")
# There are this many parts, unless they would be smaller or larger than the next two numbers of rows.
_PARTS, _LEAST_ROWS_PER_PART, _MOST_ROWS_PER_PART = 512, 64, 32_768
# A shorter halo costs only its latency, and one below this share of the rows less than the new order slows a product.
_LONG_HALO, _BURDEN = 512, 0.25


def starts_along(part_starts: np.ndarray, ranks: int) -> list[int]:
    """Give every rank as many parts. A part is split only where their number does not come out even."""
    parts = len(part_starts) - 1
    starts = np.interp(np.arange(ranks + 1) * parts / ranks, np.arange(parts + 1), part_starts)
    return starts.round().astype(int).tolist()


def metis_order(csr: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Halve the matrix's graph again and again, into parts with about as many entries each.

    Returns the rows in their new order, and the place at which each part starts, followed by n.
    """
    metis, n = require_metis(), csr.shape[0]
    wanted = min(max(_PARTS, 2 * n // _MOST_ROWS_PER_PART), n // _LEAST_ROWS_PER_PART)
    count = 1 << max(wanted.bit_length() - 1, 0)
    # METIS needs a symmetric graph without loops, and a row that was zeroed makes the pattern unsymmetric.
    pattern = sparse.csr_array((np.ones(csr.nnz, bool), csr.indices, csr.indptr), csr.shape)
    graph = sparse.csr_array(pattern + pattern.T > sparse.identity(n, bool, "csr"))
    graph.sort_indices()
    starts, neighbours = (each.astype(metis.zero_copy_dtype()) for each in (graph.indptr, graph.indices))
    del pattern, graph
    parts = parts_by_metis(count, starts, neighbours, np.diff(starts) + 1)
    order = better_order(csr)
    order = np.arange(n, dtype=csr.indices.dtype) if order is None else order
    return order[np.argsort(parts[order], kind="stable")], np.append(0, np.cumsum(np.bincount(parts, minlength=count)))


def require_metis() -> ModuleType:
    try:
        import pymetis

        pymetis.CSRAdjacency, pymetis.zero_copy_dtype  # noqa: B018 (older versions lack them)
    except (ImportError, AttributeError):
        raise InputError(
            "a compact partition of this matrix needs METIS; get it with pip install 'pymetis>=2025.2.1', "
            "which is pcg's extra [metis]"
        ) from None
    return pymetis


def would_be_compacter(ghosts: int, n: int, nnz: int, ranks: int, dimensions: int) -> bool:
    """Tell whether a rank's halo is a burden, and at least twice that of a cube in a mesh of these dimensions."""
    rows, faces = n / ranks, min(2 * dimensions, np.log2(ranks))
    # A wide stencil, or a node of several unknowns, makes a face thicker.
    of_a_cube = faces * rows ** (1 - 1 / dimensions) * max(nnz / n / 15, 1) ** (1 / dimensions)
    return ranks >= 4 and ghosts >= max(_LONG_HALO, _BURDEN * rows, 2 * of_a_cube)
