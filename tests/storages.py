"""Forcing a storage, and matrices with blocks as real meshes leave them."""

from unittest import mock

import numpy as np
from scipy import sparse

from pcg.kernels import storage, triangle
from pcg.kernels.local_rows import LocalRows

# Whole rows, or one triangle with blocks of that size.
every_storage = (None, 1, 2, 3, 6)


def blocks_of(size):
    def forced(rows, layout, border, instruction_set):
        return size and triangle.plan_triangle(rows, layout, size, triangle.pattern_changes(rows, layout))

    return mock.patch.multiple(storage, faster_triangle=forced, is_stencil=lambda rows: False)


def nodal_matrix(nodes, unknowns, seed, reach=40, dropped=0.0, removed=0.0, dtype=float):
    """Each node has a few neighbours within `reach`. Those shares of the entries and of the unknowns are lost."""
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(nodes), 5)
    columns = np.minimum(rows + rng.integers(0, reach, len(rows)), nodes - 1)
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (nodes, nodes)) + sparse.identity(nodes)
    upper = sparse.csr_array(sparse.triu(sparse.kron(graph, np.ones((unknowns, unknowns))), 1), dtype=dtype)
    upper.data[:] = rng.standard_normal(upper.data.view(float).shape).view(dtype) * (rng.random(upper.nnz) >= dropped)
    matrix = upper + upper.conj().T
    matrix = sparse.csr_array(matrix + sparse.diags_array(abs(matrix).sum(axis=1) + 0.1))
    kept = np.flatnonzero(np.append(True, rng.random(nodes * unknowns - 1) >= removed))
    matrix = matrix[kept][:, kept]
    matrix.eliminate_zeros()
    return matrix.sorted_indices()


def random_blocks(rng, count, width, shape, density, first=None):
    """With `first`, it has a diagonal."""
    present = rng.random((count, width)) < density
    if first is not None:
        present[np.arange(count), np.arange(count) + first] = True
    return LocalRows.of(present.sum(axis=1), present.nonzero()[1], rng.standard_normal((present.sum(), *shape)), width)


def row_of(matrix, row):
    span = slice(*matrix.starts[row : row + 2])
    return list(zip(matrix.columns[span].tolist(), matrix.values[span], strict=True))
