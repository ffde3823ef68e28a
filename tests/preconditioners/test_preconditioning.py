import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg, splu
from support import VARIANTS, joined, mine, on_ranks, random_spd

import pcg


def badly_scaled(n):
    weights = sparse.diags(10 ** np.random.default_rng(0).uniform(-2, 2, n))
    matrix = sparse.csr_array(weights @ random_spd(n, 0) @ weights)
    return sparse.csr_array((matrix + matrix.T) / 2)


@on_ranks(1, 3)
def test_jacobi_follows_scipys_iterates(comm):
    matrix, b = badly_scaled(90), np.ones(90)
    expected = []
    cg(
        matrix,
        b,
        rtol=0,
        maxiter=8,
        M=sparse.diags(1 / matrix.diagonal()),
        callback=lambda x: expected.append(x.copy()),
    )
    A = pcg.DistributedMatrix.from_root(matrix, comm)
    for variant in VARIANTS:
        parts = []
        pcg.solve(A, mine(A, b), variant, rtol=0, maxiter=8, M="jacobi", callback=parts.append)
        np.testing.assert_allclose([joined(comm, part) for part in parts], expected, rtol=1e-8)
        result = pcg.solve(A, mine(A, b), variant, M="jacobi")
        assert result.converged and result.iterations < 40


@on_ranks(1, 3)
def test_matrix_free_with_a_factorization_of_each_block(comm):
    matrix, b = badly_scaled(90), np.ones(90)
    rows = slice(90 * comm.rank // comm.size, 90 * (comm.rank + 1) // comm.size)
    A = pcg.DistributedOperator(lambda x: matrix[rows] @ joined(comm, x), rows.stop - rows.start, comm)
    factors = splu(sparse.csc_matrix(matrix[rows, rows]))
    assert np.array_equal(A @ b[rows], (matrix @ b)[rows])
    for variant in VARIANTS:
        result = pcg.solve(A, b[rows], variant, M=factors)
        assert result.converged and result.iterations <= (1 if comm.size == 1 else 25)
        assert np.linalg.norm(b - matrix @ joined(comm, result.x)) <= 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize(
    ("M", "cause"), [("ilu", "unknown"), (np.eye(2), "shape"), (lambda r: r[:2], "returned 2 values"), (3, "not int")]
)
def test_bad_preconditioners(M, cause):
    with pytest.raises(pcg.InputError, match=cause):
        pcg.solve(np.eye(3), np.ones(3), M=M)


def test_an_indefinite_preconditioner_is_found():
    assert pcg.solve(random_spd(9, 0), np.ones(9), M=np.negative).reason == "not positive definite"
