"""The loops that find groups of rows, in C and in NumPy, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from support import random_spd

from pcg.kernels import fastest_kernels
from pcg.kernels.fallback import NumpyKernels
from pcg.matrices.rows import RowBlock

KERNELS = [pytest.param(fastest_kernels(), id="C"), pytest.param(NumpyKernels(), id="NumPy")]


def rows_of(seed):
    matrix = random_spd(30, seed)
    return matrix.toarray(), RowBlock.from_whole(matrix, reorder=False).local_rows()


@pytest.mark.parametrize("kernels", KERNELS)
@given(seed=st.integers(0, 2**32), threshold=st.sampled_from([1e-9, 0.5, 1.5, 99]))
def test_each_row_gets_the_least_of_its_component(kernels, seed, threshold):
    dense, rows = rows_of(seed)
    components = connected_components(sparse.csr_array(abs(dense) >= threshold))[1]
    least = [np.flatnonzero(components == each)[0] for each in components]
    assert kernels.linked_places(rows, threshold, 0)[:30].tolist() == least


@pytest.mark.parametrize("kernels", KERNELS)
@given(seed=st.integers(0, 2**32))
def test_sums_inside_and_outside_of_the_groups(kernels, seed):
    dense, rows = rows_of(seed)
    labels = np.random.default_rng(seed).integers(0, 4, rows.width)
    is_inside = labels[:30, None] == labels[:30]
    expected = (dense * is_inside).sum(axis=1), abs(dense * ~is_inside).sum(axis=1)
    np.testing.assert_allclose(kernels.split_sums(rows, labels, 0), expected, atol=1e-13)
