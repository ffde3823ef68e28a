"""The leaf loops of multigrid's set-up, compiled and in NumPy, against SciPy and plain Python."""

import numpy as np
import numpy_blocks
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from storages import random_blocks, row_of

from pcg.kernels import available_kernels, block_loops
from pcg.kernels.local_rows import LocalRows

both = pytest.mark.parametrize("loops", [block_loops, numpy_blocks], ids=["compiled", "numpy"])
seeds, sizes, densities = st.integers(0, 2**32), st.sampled_from([1, 2, 3, 4, 6]), st.sampled_from([0, 0.05, 0.5])


@both
@given(seed=seeds, shape=st.tuples(sizes, sizes, sizes), density=densities, width=st.sampled_from([1, 9, 200]))
def test_a_product_has_scipys_values_and_the_whole_pattern(loops, seed, shape, density, width):
    rng = np.random.default_rng(seed)
    left, right = random_blocks(rng, 12, 20, shape[:2], density), random_blocks(rng, 20, width, shape[1:], density)
    expected = (left.as_csr() @ right.as_csr()).toarray()
    size = np.count_nonzero(expected) // (shape[0] * shape[2])
    product = loops.product([left, right], size)
    np.testing.assert_allclose(product.as_csr().toarray(), expected, rtol=0, atol=1e-13)
    assert sparse.csr_array((np.ones(size), product.columns, product.starts), (12, width)).has_canonical_format
    assert size == 0 or loops.product([left, right], size - 1) is None


@both
@given(seed=seeds, shape=st.tuples(sizes, sizes), density=densities, count=st.sampled_from([0, 5, 150]))
def test_grouping_keeps_every_entry_in_the_fewest_sorted_blocks(loops, seed, shape, density, count):
    rng = np.random.default_rng(seed)
    single = random_blocks(rng, count * shape[0], 150 * shape[1], (1, 1), density)
    columns = rng.permutation(single.width).astype(np.int32)
    expected = single.as_csr().toarray()[:, np.argsort(columns)]
    blocks = loops.grouped(single, columns, 150, shape)
    assert np.array_equal(blocks.as_csr().toarray(), expected)
    assert np.array_equal(
        blocks.columns, expected.reshape(count, shape[0], 150, shape[1]).any(axis=(1, 3)).nonzero()[1]
    )


@given(seed=seeds, shape=st.tuples(sizes, sizes, sizes), density=densities, has_middle=st.booleans())
def test_both_products_have_the_same_bits_in_the_same_order(seed, shape, density, has_middle):
    rng = np.random.default_rng(seed)
    left, right = random_blocks(rng, 12, 90, shape[:2], density), random_blocks(rng, 90, 30, shape[1:], density)
    factors = [left, *[random_blocks(rng, 90, 90, (shape[1],) * 2, density)] * has_middle, right]
    compiled, fallback = (loops.product(factors, 999) for loops in (block_loops, numpy_blocks))
    assert all(map(np.array_equal, compiled, fallback))
    expected = np.linalg.multi_dot([each.as_csr().toarray() for each in factors])
    np.testing.assert_allclose(compiled.as_csr().toarray(), expected, rtol=0, atol=1e-10)


@both
def test_long_rows_and_negative_zeros_leave_each_column_once(loops):
    left = LocalRows.from_scipy(sparse.csr_array(-np.ones((2, 4))))
    right = LocalRows.of(np.full(4, 700), np.tile(np.arange(700)[::-1], 4), np.zeros((2800, 1, 1)), 700)
    assert loops.product([left, right], 1400).columns.tolist() == 2 * list(range(700))


@both
def test_a_sum_that_cancels_keeps_its_place(loops):
    left, right = (LocalRows.from_scipy(sparse.csr_array(rows), (1, 1)) for rows in ([[1.0, -1.0]], [[2.0, 1], [2, 0]]))
    product = loops.product([left, right], 9)
    assert [(column, value.item()) for column, value in row_of(product, 0)] == [(0, 0), (1, 1)]


@both
@given(seed=seeds, shape=st.tuples(sizes, sizes), density=densities)
def test_a_sum(loops, seed, shape, density):
    first, second = (random_blocks(np.random.default_rng([seed, each]), 9, 14, shape, density) for each in (0, 1))
    total = loops.add(first, second).as_csr()
    assert total.has_canonical_format and np.array_equal(total.toarray(), (first.as_csr() + second.as_csr()).toarray())
    assert np.array_equal(loops.add(first, first._replace(values=-first.values)).columns, first.columns)


@both
@given(seed=seeds, shape=st.tuples(sizes, sizes), density=densities)
def test_a_transpose(loops, seed, shape, density):
    matrix = random_blocks(np.random.default_rng(seed), 9, 14, shape, density)
    expected = matrix.as_csr().toarray().T[3 * shape[1] : 11 * shape[1]]
    assert np.array_equal(loops.transposed(matrix, range(3, 11)).as_csr().toarray(), expected)


@both
@given(seed=seeds, size=sizes, density=densities)
def test_absolute_sums_and_the_diagonal(loops, seed, size, density):
    rng = np.random.default_rng(seed)
    single, weights = random_blocks(rng, 15, 20, (1, 1), density), rng.random(20)
    for kernels in available_kernels().values():
        np.testing.assert_allclose(kernels.absolute_sums(single, weights), abs(single.as_csr()) @ weights, rtol=1e-13)
    matrix = random_blocks(rng, 15, 20, (size, size), density, first=2)
    assert np.array_equal(loops.diagonal(matrix, 2), [dict(row_of(matrix, row))[row + 2] for row in range(15)])


@both
@given(seed=seeds, size=sizes, density=densities)
def test_the_upper_half(loops, seed, size, density):
    matrix = random_blocks(np.random.default_rng(seed), 15, 20, (size, size), density, first=2)
    shares = np.kron(np.triu(np.ones((15, 20)), 2) - np.eye(15, 20, 2) / 2, np.ones((size, size)))
    expected = shares * matrix.as_csr().toarray()
    assert np.array_equal(loops.upper_half(matrix, 2).as_csr().toarray(), expected)


@pytest.mark.parametrize("name", available_kernels())
@given(seed=seeds, count=st.integers(0, 20))
def test_a_gather_pads_with_zeros(name, seed, count):
    rng = np.random.default_rng(seed)
    values, positions, result = rng.random(count), rng.integers(-1, count, 30).astype(np.int32), np.ones(30)
    available_kernels()[name].gather(values, positions, result)
    assert result.tolist() == [values[position] if position >= 0 else 0 for position in positions]


@given(seed=seeds, n=st.integers(0, 30), nullity=st.sampled_from([0, 0, 3]))
def test_a_conjugate_basis_inverts_the_matrix_with_the_same_bits_in_numpy(seed, n, nullity):
    factor = np.random.default_rng(seed).standard_normal((n, 2 * n))
    matrix = np.pad(factor @ factor.T, (nullity, 0))
    (basis, halved), (again, _) = (
        loops.conjugate_bases(np.array([matrix, 4 * matrix]), 1e-14) for loops in (block_loops, numpy_blocks)
    )
    assert np.array_equal(2 * halved[nullity:], basis[nullity:])
    np.testing.assert_allclose(matrix @ basis.T @ basis, np.diag(np.arange(n + nullity) >= nullity), atol=1e-9)
    assert np.array_equal(basis, again) and basis.diagonal().all()


@given(seed=seeds, scale=st.sampled_from([1e-300, 1.0, 1e300]))
def test_singles_are_used_only_if_they_hold_every_value(seed, scale):
    rows = random_blocks(np.random.default_rng(seed), 9, 14, (2, 3), 1)
    assert block_loops.in_singles(rows) is None
    mantissas, exponents = np.frexp(rows.values * scale)
    rows.values[:] *= scale
    rows.round_to_singles()
    assert np.array_equal(rows.values, np.ldexp(mantissas.astype(np.float32).astype(float), exponents))
    singles = block_loops.in_singles(rows)
    if scale == 1:
        assert singles.values.dtype == np.float32 and singles.shape == (2, 1)
        assert np.array_equal(singles.as_csr().toarray(), rows.as_csr().toarray())
    else:
        assert singles is None


@given(seed=seeds, shape=st.tuples(sizes, sizes), density=densities)
def test_the_product_with_the_squares(seed, shape, density):
    rows = random_blocks(rng := np.random.default_rng(seed), 9, 14, shape, density)
    weights = rng.random((14, shape[1]))
    np.testing.assert_allclose(block_loops.squares_times(rows, weights), rows.as_csr().power(2) @ weights.ravel())
