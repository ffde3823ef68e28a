"""What a solve of a SciPy or NumPy matrix sets up, and what it skips."""

import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pytest
from sample_systems import SHALLOW_VARIANTS, distance, laplacian, normal
from scipy import sparse
from storages import nodal_matrix
from support import random_spd

import pcg
from pcg.interfaces.matrix_argument import Workload, as_reduced
from pcg.kernels import compiled


@pytest.mark.parametrize("variant", SHALLOW_VARIANTS)
def test_only_a_solve_that_looks_long_converts_its_matrix_and_the_bits_are_the_same(variant, monkeypatch):
    monkeypatch.delenv("PCG_KERNELS", raising=False)
    short, b = nodal_matrix(1000, 3, 0), normal(3000)
    long = sparse.csr_array(sparse.csgraph.laplacian(abs(short)) + 1e-3 * sparse.identity(3000))
    # Each takes over the vectors and sweeps of the one before.
    for matrix in (short, long, short):
        with mock.patch.object(compiled, "store", wraps=compiled.store) as store:
            result = pcg.solve(matrix, b, variant, M="jacobi")
        assert store.call_count == (matrix is long)
        assert result.converged and np.array_equal(result.x, pcg.Solver(matrix, "jacobi", variant).solve(b).x)


@pytest.mark.parametrize(
    ("shift", "use", "reordered"),
    [
        (0, Workload(1e-8, 0, None, None), True),
        (0, Workload(1e-8, 0, None, "jacobi"), True),
        (0, Workload(1e-8, 0, 30, None), False),
        (0, Workload(1e-8, 0, None, np.copy), False),
        (1, Workload(1e-8, 0, None, None), False),
        (1, Workload(1e-8, 0, 3, np.copy, reproducible=True), True),
    ],
)
def test_rows_are_reordered_only_for_a_solve_that_looks_long(shift, use, reordered):
    order = np.random.default_rng(0).permutation(150**2)
    matrix = sparse.csr_array(laplacian(150) + shift * sparse.identity(150**2))[order][:, order]
    for sign in (1, -1):
        assert bool(as_reduced(sign * matrix, use, None).domain.renumbering) == reordered


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("spread", [1, 1e4])
def test_a_dense_matrix_is_not_copied(order, dtype, spread):
    scales = np.geomspace(1, spread, 900)
    # The scaling leaves it symmetric only to rounding.
    matrix = np.array(scales[:, None] * random_spd(900, 0, 1, dtype).toarray() * scales, order=order)
    x = normal(900) + (1j * normal(900, 1) if dtype is complex else 0)
    pcg.solve(np.eye(2), np.ones(2))
    tracemalloc.start()
    result = pcg.solve(matrix, matrix @ (x / scales), M="jacobi", rtol=1e-14)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < matrix.nbytes / 5
    assert distance(result.x * scales, x) < 1e-8


def outcome(matrix, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            result = pcg.solve(matrix, normal(200), rtol=1e-12, **options)
        except pcg.InputError as error:
            return str(error), np.ones(1)
    return [str(result.reason), *(str(note.message) for note in notes)], result.x


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ((0, 0), 500),
        ((199, 3), np.nan),
        ((5, 5), np.inf),
        ((150, 2), 9),
        ((7, 7), -1),
        ((9, 9), 1e30),
        ((4, slice(5, None)), 0),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dense_matrix_gets_the_answers_and_messages_of_a_sparse_one(place, value, sign):
    matrix = random_spd(200, 0, 1).toarray()
    matrix[place] = value
    for dense in (sign * matrix, np.repeat(sign * matrix, 2, axis=1)[:, ::2], sign * matrix.astype(np.float32)):
        (said, x), (expected, exact) = outcome(dense), outcome(sparse.csr_array(dense))
        assert said == expected and distance(x, exact) < 1e-10
    _, x = outcome(matrix, reproducible=True)
    assert np.array_equal(x, outcome(sparse.csr_array(matrix), reproducible=True)[1])
