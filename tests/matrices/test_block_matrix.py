"""Distributed block matrices on random partitions, empty ranks included, against SciPy."""

import os

import numpy as np
from scipy import sparse
from storages import blocks_of, every_storage, nodal_matrix
from support import on_ranks, part, random_starts, whole_of

from pcg.kernels import available_kernels, fastest_kernels
from pcg.kernels.local_rows import LocalRows
from pcg.matrices.block_matrix import BlockMatrix
from pcg.matrices.rows import RowBlock, real_form
from pcg.parallel.ghosts import GhostMap, Selection
from pcg.space.operators import stored_operator


def random_matrix(rng, rows, columns, shape, density):
    pattern = np.kron(rng.random((rows, columns)) < density, np.ones(shape))
    return sparse.csr_array(pattern * rng.integers(1, 9, pattern.shape))


def distributed(whole, shape, comm, starts, column_starts):
    rows = LocalRows.from_scipy(part(whole, starts * shape[0], comm), shape)
    reach = GhostMap(comm, column_starts, rows.columns)
    return BlockMatrix(
        starts, rows._replace(columns=reach.places(rows.columns), width=reach.size), reach, fastest_kernels()
    )


@on_ranks(1, 2, 5)
def test_products_transposes_and_moves(comm):
    rng = np.random.default_rng(0)
    for (a, b, c), density in (((1, 1, 1), 0.1), ((3, 3, 6), 0.05), ((2, 1, 3), 0.5), ((1, 1, 1), 0)):
        left, right = random_matrix(rng, 30, 40, (a, b), density), random_matrix(rng, 40, 9, (b, c), density)
        starts = [random_starts(n, comm, rng) for n in (30, 40, 9)]
        L = distributed(left, (a, b), comm, *starts[:2])
        R = distributed(right, (b, c), comm, *starts[1:])
        size = (left @ right).nnz // (a * c)
        assert np.array_equal(whole_of(L.times(R, most=size)).toarray(), (left @ right).toarray())
        assert size == 0 or L.times(R, most=size - 1) is None
        assert np.array_equal(
            whole_of(L.times(R, R.transposed(), most=1200)).toarray(), (left @ right @ right.T).toarray()
        )
        assert np.array_equal(whole_of(L.transposed()).toarray(), left.T.toarray())
        assert whole_of(L.transposed()).has_canonical_format

        square = L.times(L.transposed(), most=900)
        expected = (left @ left.T).toarray()
        assert np.array_equal(whole_of(square.plus_transpose()).toarray(), 2 * expected)

        order = rng.permutation(30)
        selection = Selection(comm, starts[0], part(order, random_starts(30, comm, rng), comm))
        expected = left.toarray().reshape(30, -1)[order].reshape(left.shape)
        assert np.array_equal(whole_of(L.selected(selection)).toarray(), expected)


@on_ranks(1, 3)
def test_a_stored_matrix_gives_its_entries_back(comm):
    rng = np.random.default_rng(0)
    for name in available_kernels():
        os.environ["PCG_KERNELS"] = name
        for size in every_storage:
            for dtype, reach in ((float, 3), (float, 100), (complex, 20)):
                whole = nodal_matrix(90, 3, rng.integers(99), reach, dropped=0.2, dtype=dtype)
                with blocks_of(size):
                    A = stored_operator(RowBlock.from_local(part(whole, random_starts(270, comm, rng), comm), comm))
                expected, found = real_form(whole) if dtype is complex else whole, whole_of(A.matrix.entries())
                assert found.has_canonical_format and found.nnz == expected.nnz and not (found != expected).nnz
