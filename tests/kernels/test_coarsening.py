"""The leaf loops of coarsening against dense formulas, and the C against NumPy bit for bit."""

from copy import deepcopy

import numpy as np
import numpy_coarsening
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from storages import random_blocks, row_of

from pcg.kernels import coarsening_loops
from pcg.kernels.coarsening_loops import NO_ROOT, ROOT, StrongFor

seeds, sizes, densities = st.integers(0, 2**32), st.sampled_from([1, 2, 3, 4, 6]), st.sampled_from([0, 0.05, 0.9])
# A row may be longer than the 64 entries that the C takes at once.
HEIGHT, WIDTH, FIRST = 9, 90, 2
OWN = slice(FIRST, FIRST + HEIGHT)
IDENTITY = np.eye(HEIGHT, WIDTH, FIRST)


def flat(value):
    return [part for each in value for part in flat(each)] if isinstance(value, tuple) else [value]


def by_both(name, *arguments):
    """The result in C, which NumPy's must equal."""
    compiled, fallback = (getattr(loops, name)(*deepcopy(arguments)) for loops in (coarsening_loops, numpy_coarsening))
    assert all(map(np.array_equal, flat(compiled), flat(fallback)))
    return compiled


def dense(matrix):
    return matrix.as_csr().toarray()


def couplings_and_limits(seed, density):
    rng = np.random.default_rng(seed)
    couplings = random_blocks(rng, HEIGHT, WIDTH, (1, 1), density, FIRST)
    couplings.values[couplings.positions_of(np.r_[OWN])] = 3
    return rng, couplings, rng.choice([-0.3, -1.0, -np.inf], WIDTH)


@given(seed=seeds, size=sizes, count=sizes, density=densities)
def test_scaled_and_weighted_blocks(seed, size, count, density):
    rng = np.random.default_rng(seed)
    matrix = random_blocks(rng, HEIGHT, WIDTH, (size, size), density, FIRST)
    factors, vectors = rng.standard_normal((WIDTH, size, size)), rng.standard_normal((WIDTH, size, count))
    scaled = block_diag(*factors[OWN]) @ dense(matrix) @ block_diag(*factors).T
    norms, sums = by_both("scaled_blocks", matrix, factors, FIRST)
    expected = np.where(IDENTITY, 1, -np.linalg.norm(scaled.reshape(HEIGHT, size, WIDTH, size), axis=(1, 3)))
    np.testing.assert_allclose(dense(norms), expected, rtol=1e-11)
    np.testing.assert_allclose(sums.ravel(), np.abs(scaled).sum(axis=1), rtol=1e-11)
    traces = np.einsum("iam,iajb,jbm->ij", vectors[OWN], dense(matrix).reshape(HEIGHT, size, WIDTH, size), vectors)
    np.testing.assert_allclose(dense(by_both("weighted", matrix, vectors[OWN], vectors)), traces, rtol=0, atol=1e-12)


@given(seed=seeds, density=densities, share=st.sampled_from([0, 0.3, 1]))
def test_the_limits(seed, density, share):
    rng, couplings, _ = couplings_and_limits(seed, density)
    floors, pulls = rng.choice([0.0, 1.0, 30.0], HEIGHT), np.maximum(-dense(couplings), 0)
    limits = by_both("limits", couplings, share, floors)
    is_coupled = (pulls.sum(axis=1) >= floors) & pulls.any(axis=1)
    np.testing.assert_allclose(limits, np.where(is_coupled, -share * pulls.max(axis=1), -np.inf), atol=1e-300)
    assert (limits < 0).all()


@given(seed=seeds, density=densities)
def test_the_strong_entries(seed, density):
    _, couplings, limits = couplings_and_limits(seed, density)
    A = dense(couplings)
    row, column = limits[OWN, None] >= A, limits >= A
    for rule, expected in zip(StrongFor, (column, row & column, row | column), strict=True):
        graph = by_both("strong_pattern", couplings, FIRST, limits, rule)
        assert np.array_equal([graph.row_of_each(), graph.columns], np.nonzero(expected + IDENTITY))
    expected = A * row + IDENTITY * (A * ~row).sum(axis=1)[:, None]
    np.testing.assert_allclose(dense(by_both("filtered", couplings, FIRST, limits)), expected, rtol=0, atol=1e-13)


@given(seed=seeds, density=densities)
def test_passes_over_a_graph(seed, density):
    rng, graph, limits = couplings_and_limits(seed, density)
    graph.values[:] = rng.choice([-1.0, -2.0, 0.0, 1.0], graph.values.shape)
    rows, labels = np.arange(1, HEIGHT, 2), rng.integers(-3, 5, WIDTH).clip(0).astype(np.uint64)
    keys = rng.choice(np.array([NO_ROOT, NO_ROOT, 5, 2**63, ROOT], np.uint64), WIDTH)
    largest = np.array([max(keys[j] for j, _ in row_of(graph, row)) for row in rows])
    assert np.array_equal(by_both("largest_nearby", graph, keys, rows), largest)
    is_open = (largest != ROOT) & (largest != NO_ROOT)
    for loops in (coarsening_loops, numpy_coarsening):
        nearby, own = np.zeros(HEIGHT, np.uint64), np.full(HEIGHT, 5, np.uint64)
        assert np.array_equal(loops.pass_keys_on(graph, keys, rows, nearby), rows[is_open])
        assert np.array_equal(nearby[rows], largest)
        assert np.array_equal(loops.settle_roots(graph, keys, rows, own), rows[(largest != 5) & (largest != ROOT)])
        assert own[rows].tolist() == [{5: int(ROOT), int(ROOT): 0}.get(key, 5) for key in largest.tolist()]
    offers = [
        [(v.item(), j, labels[j]) for j, v in row_of(graph, row) if labels[j] and v <= limits[row]] for row in rows
    ]
    expected = [min(offer, default=[0])[-1] for offer in offers]
    assert by_both("strongest_labels", graph, limits, labels, rows).tolist() == expected


@given(seed=seeds, density=densities)
def test_a_smoothed_prolongator_of_single_entries(seed, density):
    rng, couplings, limits = couplings_and_limits(seed, density)
    targets, diagonal = rng.integers(0, 8, WIDTH).astype(np.int32), rng.uniform(1, 9, HEIGHT)
    T, F = np.eye(8, 7)[targets], dense(numpy_coarsening.filtered(couplings, FIRST, limits))
    expected = T[OWN] - 1.5 * F @ T / np.maximum(np.abs(F).sum(axis=1), diagonal)[:, None]
    found = by_both("smoothed_entries", couplings, FIRST, limits, targets, 7, diagonal, 1.5)
    np.testing.assert_allclose(dense(found), expected, rtol=0, atol=1e-13)


@given(seed=seeds, size=sizes, count=sizes, density=densities)
def test_a_smoothed_prolongator_of_blocks(seed, size, count, density):
    rng = np.random.default_rng(seed)
    matrix = random_blocks(rng, HEIGHT, WIDTH, (size, size), density, FIRST)
    targets, is_strong = rng.integers(0, 8, WIDTH).astype(np.int32), rng.random(len(matrix.columns)) < 0.6
    vectors, weights = rng.standard_normal((WIDTH, size, count)), rng.standard_normal((HEIGHT, size, size))
    expected = np.zeros((HEIGHT, size, 8, count))
    expected[np.arange(HEIGHT), :, targets[OWN]] = vectors[OWN]
    for row, column, block, strong in zip(matrix.row_of_each(), matrix.columns, matrix.values, is_strong, strict=True):
        expected[row, :, targets[column if strong else row + FIRST]] -= weights[row] @ block @ vectors[column]
    bases = rng.standard_normal((7, count, count))
    expected = expected[:, :, :7].reshape(HEIGHT * size, -1) @ block_diag(*bases)
    found = by_both("smoothed_blocks", matrix, FIRST, targets, is_strong, vectors, weights, bases)
    np.testing.assert_allclose(dense(found), expected, rtol=0, atol=1e-11)


@given(seed=seeds, density=densities)
def test_the_factors_of_extended_interpolation(seed, density):
    rng, couplings, limits = couplings_and_limits(seed, density)
    filtered, is_coarse = numpy_coarsening.filtered(couplings, FIRST, limits), rng.random(WIDTH) < 0.4
    targets, shares = np.where(is_coarse, np.arange(WIDTH), WIDTH).astype(np.int32), rng.random(WIDTH) / 2 * ~is_coarse
    direct, totals, own_shares = by_both("direct_weights", filtered, FIRST, targets, WIDTH)
    fine = by_both("fine_weights", filtered, FIRST, is_coarse, totals, shares)
    for row, entries in enumerate(dense(filtered)):
        strong, own = entries * (1 - IDENTITY[row]), IDENTITY[row]
        if is_coarse[row + FIRST]:
            assert np.array_equal(dense(direct)[row], own) and np.array_equal(dense(fine)[row], own)
        elif (strong * is_coarse).any():
            mean = strong[~is_coarse].sum() / max(np.count_nonzero(strong[~is_coarse]), 1)
            total, pivot = strong[is_coarse].sum() + mean, max(entries @ own, -strong.sum()) + strong @ shares
            np.testing.assert_allclose([totals[row], own_shares[row]], [total, mean / total])
            np.testing.assert_allclose(dense(direct)[row], strong * is_coarse / total)
            np.testing.assert_allclose(dense(fine)[row], -(strong * ~is_coarse + total * own) / pivot)


@given(seed=seeds, density=densities, most=st.integers(1, 5))
def test_a_truncation_keeps_the_first_largest_entries_and_the_sums(seed, density, most):
    rng = np.random.default_rng(seed)
    matrix = random_blocks(rng, HEIGHT, WIDTH, (1, 1), density)
    matrix.values[:] = rng.choice([0.0, 0.1, 0.7, *rng.random(40)], matrix.values.shape)
    for whole, found in zip(dense(matrix), dense(by_both("truncated", matrix, most)), strict=True):
        kept = whole * np.isin(np.arange(WIDTH), np.argsort(-whole, kind="stable")[:most])
        np.testing.assert_allclose(found, kept * whole.sum() / (kept.sum() or 1), rtol=1e-13)


@given(seed=seeds, size=sizes, count=sizes, density=densities)
def test_triangular_factors_are_those_of_a_qr(seed, size, count, density):
    aggregates = random_blocks(np.random.default_rng(seed), HEIGHT, 12, (count, size), density, 0)
    triangles, inverses = by_both("triangular_factors", aggregates, 1e-10)
    for row, inverse in enumerate(inverses):
        vectors = np.hstack([block for _, block in row_of(aggregates, row)]).T
        basis, rank = vectors @ inverse, min(vectors.shape)
        np.testing.assert_allclose(basis.T @ basis, np.diag(np.arange(count) < rank), atol=1e-6)
        np.testing.assert_allclose(basis @ triangles[:, row * count : (row + 1) * count].T, vectors, atol=1e-6)
