"""One triangle in blocks, against SciPy's product with both."""

import os
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from storages import blocks_of, every_storage, nodal_matrix
from support import generated

from pcg.kernels.compiled import instruction_sets
from pcg.matrices.rows import RowBlock, real_form
from pcg.parallel.comm import ALONE
from pcg.space.operators import multiply, stored_operator
from pcg.space.workspace import Workspace

every_set = pytest.mark.parametrize("name", instruction_sets())


def stored(matrix, name):
    with mock.patch.dict(os.environ, PCG_KERNELS=name):
        return stored_operator(RowBlock.from_root(matrix, ALONE))


@every_set
@pytest.mark.parametrize("size", every_storage)
@given(
    nodes=st.integers(1, 150),
    unknowns=st.sampled_from([1, 2, 3, 4, 6]),
    reach=st.sampled_from([2, 20, 1000]),
    dropped=st.sampled_from([0, 0.3, 1]),
    removed=st.sampled_from([0, 0.2]),
    dtype=st.sampled_from([float, complex]),
    seed=st.integers(0, 2**32),
)
def test_product_has_the_bits_of_scipys(name, size, nodes, unknowns, reach, dropped, removed, dtype, seed):
    matrix = nodal_matrix(nodes, unknowns, seed, reach, dropped, removed, dtype)
    real = real_form(matrix) if dtype is complex else matrix
    x = np.random.default_rng(seed).standard_normal(real.shape[0])
    with blocks_of(size):
        A = stored(matrix, name)
    assert A.matrix.storage.has_border == bool(size)
    with Workspace(A.domain) as work:
        source, image = work.vector(x.view(dtype)), work.vector()
        apply = work.sweep(lambda: image.__setitem__(slice(None), A.map @ source))
        # The second finds what the first left in the running sums.
        for _ in range(2):
            image.padded[:] = np.nan
            apply()
            assert np.array_equal(image.padded, np.pad(real @ x, (0, len(image.padded) - len(x))))


@pytest.mark.parametrize("size", every_storage)
def test_a_product_does_not_run_ahead_into_a_vector_that_is_still_read(size):
    matrix = nodal_matrix(100, 3, 0)
    u, v = np.random.default_rng(0).standard_normal((2, 300))
    with blocks_of(size):
        A = stored(matrix, instruction_sets()[0])
    with Workspace(A.domain) as work:
        x, y, image, kept = work.vector(u), work.vector(v), work.vector(), work.vector()

        @work.sweep
        def twice():
            image[:] = A.map @ x
            kept[:] = image
            image[:] = A.map @ y

        twice()
    assert np.array_equal(kept.local, matrix @ u) and np.array_equal(image.local, matrix @ v)


@every_set
@pytest.mark.parametrize(
    ("unknowns", "dtype", "losses", "size", "bytes_an_entry"),
    [
        (2, float, {}, 2, 5.5),
        (3, float, {}, 3, 5),
        (6, float, {}, 6, 5),
        (1, complex, {}, 2, 6),
        (3, complex, {}, 6, 5),
        (3, float, {"dropped": 0.15}, 3, 6),
        (3, float, {"removed": 0.05}, 3, 5.5),
    ],
)
def test_the_block_size_is_found(name, unknowns, dtype, losses, size, bytes_an_entry):
    matrix = nodal_matrix(1500, unknowns, 0, reach=300, dtype=dtype, **losses)
    storage = stored(matrix, name).matrix.storage
    assert storage.triangle.size == size
    assert storage.nbytes < bytes_an_entry * (real_form(matrix) if dtype is complex else matrix).nnz


@every_set
@pytest.mark.parametrize("spec", ["poisson2d:100", "poisson3d:32", "diffusion3d:32"])
def test_grids_keep_whole_rows(name, spec):
    assert stored(generated(spec), name).matrix.storage.triangle is None


@every_set
def test_a_matrix_that_is_not_symmetric_keeps_both_triangles(name):
    matrix = nodal_matrix(500, 3, 0)
    matrix = sparse.csr_array(matrix + sparse.triu(matrix, 1))
    assert np.array_equal(multiply(stored(matrix, name), np.ones(1500)), matrix @ np.ones(1500))


@pytest.mark.parametrize("name", [*instruction_sets(), "numpy"])
@pytest.mark.parametrize("size", every_storage)
@given(
    nodes=st.integers(1, 100),
    unknowns=st.sampled_from([1, 2, 3, 6]),
    reach=st.sampled_from([2, 20, 1000]),
    removed=st.sampled_from([0, 0.2]),
    seed=st.integers(0, 2**32),
)
def test_a_storage_gives_its_rows_back(name, size, nodes, unknowns, reach, removed, seed):
    matrix = nodal_matrix(nodes, unknowns, seed, reach, 0.3, removed)
    with blocks_of(size):
        A = stored(matrix, name)
    rows = A.domain.kernels.rows_of(A.matrix.storage, matrix.shape[0], A.domain.layout)
    assert all(map(np.array_equal, rows, (matrix.indptr, matrix.indices, matrix.data[:, None, None], matrix.shape[0])))

    matrix.data[abs(matrix.data) < np.median(abs(matrix.data))] = 0
    with blocks_of(size):
        A = stored(matrix, name)
    for with_zeros in (True, False):
        rows = A.domain.kernels.rows_of(A.matrix.storage, matrix.shape[0], A.domain.layout, with_zeros)
        assert all(map(np.array_equal, rows, (matrix.indptr, matrix.indices, matrix.data[:, None, None])))
        matrix.eliminate_zeros()
