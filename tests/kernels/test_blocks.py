"""The leaf loops of multigrid's set-up, compiled and in NumPy, against SciPy and plain Python."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pcg.kernels import block_fallback, block_loops
from pcg.kernels.local_rows import LocalRows

both = pytest.mark.parametrize("loops", [block_loops, block_fallback], ids=["compiled", "numpy"])
seeds, sizes, densities = st.integers(0, 2**32), st.sampled_from([1, 2, 3, 4, 6]), st.sampled_from([0, 0.05, 0.5])


def random_blocks(rng, count, width, shape, density, first=None):
    """With `first`, it has a diagonal."""
    present = rng.random((count, width)) < density
    if first is not None:
        present[np.arange(count), np.arange(count) + first] = True
    return LocalRows.of(present.sum(axis=1), present.nonzero()[1], rng.standard_normal((present.sum(), *shape)), width)


def row_of(matrix, row):
    span = slice(*matrix.starts[row : row + 2])
    return list(zip(matrix.columns[span].tolist(), matrix.values[span], strict=True))


@both
@given(seed=seeds, shape=st.tuples(sizes, sizes, sizes), density=densities, width=st.sampled_from([1, 9, 200]))
def test_a_product_has_scipys_values_and_the_whole_pattern(loops, seed, shape, density, width):
    rng = np.random.default_rng(seed)
    left, right = random_blocks(rng, 12, 20, shape[:2], density), random_blocks(rng, 20, width, shape[1:], density)
    expected = (left.as_csr() @ right.as_csr()).toarray()
    size = np.count_nonzero(expected) // (shape[0] * shape[2])
    for ordered in (False, True):
        product = loops.product(left, right, size, ordered)
        np.testing.assert_allclose(product.as_csr().toarray(), expected, rtol=0, atol=1e-13)
        assert np.array_equal(loops.product_on(product.pattern(), left, right).values, product.values)
    assert sparse.csr_array((np.ones(size), product.columns, product.starts), (12, width)).has_canonical_format
    assert size == 0 or loops.product(left, right, size - 1, True) is None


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


@given(seed=seeds, shape=st.tuples(sizes, sizes, sizes), density=densities, ordered=st.booleans())
def test_both_products_have_the_same_bits_in_the_same_order(seed, shape, density, ordered):
    rng = np.random.default_rng(seed)
    left, right = random_blocks(rng, 12, 200, shape[:2], density), random_blocks(rng, 200, 30, shape[1:], density)
    compiled, fallback = (loops.product(left, right, 999, ordered) for loops in (block_loops, block_fallback))
    assert all(map(np.array_equal, compiled, fallback))


@both
def test_a_sum_that_cancels_keeps_its_place(loops):
    left, right = (LocalRows.from_scipy(sparse.csr_array(rows), (1, 1)) for rows in ([[1.0, -1.0]], [[2.0, 1], [2, 0]]))
    assert [(column, value.item()) for column, value in row_of(loops.product(left, right, 9, True), 0)] == [
        (0, 0),
        (1, 1),
    ]


@both
@given(seed=seeds, shape=st.tuples(sizes, sizes), density=densities)
def test_a_sum(loops, seed, shape, density):
    first, second = (random_blocks(np.random.default_rng([seed, each]), 9, 14, shape, density) for each in (0, 1))
    total = loops.add(first, second).as_csr()
    assert total.has_canonical_format and np.array_equal(total.toarray(), (first.as_csr() + second.as_csr()).toarray())
    assert np.array_equal(loops.add(first, first._replace(values=-first.values)).columns, first.columns)


@given(seed=seeds, shape=st.tuples(sizes, sizes), density=densities)
def test_a_transpose(seed, shape, density):
    matrix = random_blocks(np.random.default_rng(seed), 9, 14, shape, density)
    expected = matrix.as_csr().toarray().T[3 * shape[1] : 11 * shape[1]]
    assert np.array_equal(matrix.transposed(range(3, 11)).as_csr().toarray(), expected)


@both
@given(seed=seeds, size=sizes, density=densities)
def test_sums_and_the_strong_part(loops, seed, size, density):
    rng = np.random.default_rng(seed)
    matrix, scales = random_blocks(rng, 15, 20, (size, size), density, first=2), rng.standard_normal((20, size))
    expected = np.abs(matrix.as_csr().toarray()) @ np.abs(scales).ravel()
    np.testing.assert_allclose(loops.absolute_sums(matrix, np.abs(scales).ravel()), expected, rtol=1e-13)

    graph = loops.strong_part(matrix, scales.ravel(), 2, 0.3, 0.8)
    for row in range(15):
        scaled = {j: np.outer(scales[row + 2], scales[j]) * block for j, block in row_of(matrix, row) if j != row + 2}
        found = {j: np.linalg.norm(block) if size > 1 else max(-block.item(), 0) for j, block in scaled.items()}
        limit = 0.3 * max(found.values()) if sum(found.values()) >= 0.8 else np.inf
        strong = {row + 2: np.inf} | {j: strength for j, strength in found.items() if strength >= limit}
        assert {j: value.item() for j, value in row_of(graph, row)} == pytest.approx(strong)


@both
@given(seed=seeds, density=densities)
def test_a_filtered_jacobi(loops, seed, density):
    rng = np.random.default_rng(seed)
    matrix, (scales, mode) = random_blocks(rng, 15, 20, (1, 1), density, first=2), rng.uniform(0.5, 2, (2, 20))
    graph = loops.strong_part(matrix, scales, 2, 0.3, 0)
    A, identity = matrix.as_csr().toarray(), np.eye(15, 20, 2)
    F = np.where(graph._replace(values=graph.values + 1).as_csr().toarray(), A, 0)
    F += identity * ((A - F) @ mode / mode[2:17])[:, None]
    bounds = np.maximum(np.abs(F) @ scales / scales[2:17], scales[2:17] ** -2)
    sweep = loops.filtered_jacobi(matrix, graph, scales, mode, 2, 1.5).as_csr().toarray()
    np.testing.assert_allclose(sweep, identity - 1.5 * F / bounds[:, None], rtol=0, atol=1e-14)


@both
@given(seed=seeds, size=sizes, density=densities)
def test_the_upper_half(loops, seed, size, density):
    matrix = random_blocks(np.random.default_rng(seed), 15, 20, (size, size), density, first=2)
    shares = np.kron(np.triu(np.ones((15, 20)), 2) - np.eye(15, 20, 2) / 2, np.ones((size, size)))
    expected = shares * matrix.as_csr().toarray()
    assert np.array_equal(loops.upper_half(matrix, 2).as_csr().toarray(), expected)


@both
@given(seed=seeds, density=densities)
def test_passes_over_a_graph(loops, seed, density):
    rng = np.random.default_rng(seed)
    graph = random_blocks(rng, 15, 20, (1, 1), density)
    graph.values[:] = rng.choice([1, 2, np.inf], graph.values.shape)
    keys, labels, rows = rng.integers(0, 2**64, 20, np.uint64), rng.integers(-3, 5, 20).clip(-1), np.arange(1, 15, 2)
    largest = [max((int(keys[j]) for j, _ in row_of(graph, row)), default=0) for row in rows]
    assert loops.largest_nearby(graph, keys, rows).tolist() == largest
    offers = [[(value.item(), -j, labels[j]) for j, value in row_of(graph, row) if labels[j] >= 0] for row in range(15)]
    assert loops.strongest_labels(graph, labels).tolist() == [max(offer, default=[-1])[-1] for offer in offers]


@both
@given(seed=seeds, count=st.integers(0, 20))
def test_a_gather_pads_with_zeros(loops, seed, count):
    rng = np.random.default_rng(seed)
    values, positions, result = rng.random(count), rng.integers(-1, count, 30).astype(np.int32), np.ones(30)
    loops.gather(values, positions, result)
    assert result.tolist() == [values[position] if position >= 0 else 0 for position in positions]


@given(seed=seeds, n=st.integers(0, 30), nullity=st.sampled_from([0, 0, 3]))
def test_a_conjugate_basis_inverts_the_matrix_with_the_same_bits_in_numpy(seed, n, nullity):
    factor = np.random.default_rng(seed).standard_normal((n, 2 * n))
    matrix = np.pad(factor @ factor.T, (nullity, 0))
    basis, again = (loops.conjugate_basis(matrix.copy(), 1e-14) for loops in (block_loops, block_fallback))
    np.testing.assert_allclose(matrix @ basis.T @ basis, np.diag(np.arange(n + nullity) >= nullity), atol=1e-9)
    assert np.array_equal(basis, again) and basis.diagonal().all()
