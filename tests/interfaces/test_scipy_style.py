"""pcg.cg beside scipy.sparse.linalg.cg."""

import copy

import numpy as np
import pyamg
import pytest
from sample_systems import solved_by_all
from scipy import sparse
from scipy.sparse import linalg
from support import VARIANTS, generated, joined, mine, on_ranks, random_spd

import pcg

POISSON = generated("poisson2d:9")
HERMITIAN = random_spd(81, 0, dtype=complex)
B = np.arange(81.0) % 7
JACOBI = sparse.diags(1 / HERMITIAN.diagonal().real)
FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")


def unsorted_with_duplicates():
    doubled = sparse.hstack([POISSON / 2, POISSON / 2], format="csr")
    return sparse.csr_matrix((doubled.data, doubled.indices % 81, doubled.indptr), POISSON.shape)


CASES = {
    **{
        f"{name}_{kind}": {"A": getattr(sparse, f"{name}_{kind}")(POISSON)}
        for name in FORMATS
        for kind in ("array", "matrix")
    },
    "unsorted": {"A": unsorted_with_duplicates()},
    "dense": {"A": POISSON.toarray()},
    "numpy matrix": {"A": POISSON.toarray().view(np.matrix)},
    "operator": {"A": linalg.aslinearoperator(POISSON)},
    "column": {"b": B[:, None], "x0": np.ones((81, 1))},
    "list": {"b": B.tolist()},
    "integers": {"A": POISSON.astype(np.int8), "b": B.astype(int)},
    "float32": {"A": POISSON.astype(np.float32), "b": B.astype(np.float32), "rtol": 1e-4},
    "float32 b": {"b": B.astype(np.float32)},
    "complex": {"A": HERMITIAN, "b": B + 1j},
    "complex64": {"A": HERMITIAN.astype(np.complex64), "b": B.astype(np.float32)},
    "complex b": {"b": B + 1j},
    "complex operator": {"A": linalg.aslinearoperator(HERMITIAN)},
    "x0": {"x0": np.ones(81)},
    "Mb": {"A": HERMITIAN, "x0": "Mb", "M": JACOBI, "maxiter": 2},
    "sparse M": {"A": HERMITIAN, "M": JACOBI},
    "dense M": {"A": HERMITIAN, "M": JACOBI.toarray()},
    "operator M": {"M": linalg.LinearOperator((81, 81), linalg.splu(sparse.csc_matrix(POISSON)).solve)},
    "atol": {"rtol": 0, "atol": 1e-3},
    "maxiter": {"maxiter": 4},
    "zero b": {"b": np.zeros(81), "x0": np.ones(81)},
}


@pytest.mark.parametrize("case", CASES)
def test_same_answer_as_scipy(case):
    arguments = {"A": POISSON, "b": B, **CASES[case]}
    before, ours, theirs = copy.deepcopy({key: arguments.get(key) for key in ("b", "x0")}), [], []
    stored = [np.copy(getattr(arguments["A"], name, 0)) for name in ("indices", "indptr")]
    x, info = pcg.cg(**arguments, callback=ours.append)
    for key, value in before.items():
        assert np.array_equal(arguments.get(key), value)
    for name, value in zip(("indices", "indptr"), stored, strict=True):
        assert np.array_equal(getattr(arguments["A"], name, 0), value)

    expected, expected_info = linalg.cg(**arguments, callback=lambda x: theirs.append(x.copy()))
    assert (info, x.shape, x.dtype, len(ours)) == (expected_info, expected.shape, expected.dtype, len(theirs))
    tolerance = 1e3 * np.finfo(x.dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(x, expected, rtol=0, atol=tolerance)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def test_read_only_arrays():
    matrix, b = POISSON.copy(), B.copy()
    for array in (matrix.data, matrix.indices, matrix.indptr, b):
        array.flags.writeable = False
    assert pcg.cg(matrix, b, x0=b)[1] == 0


@pytest.mark.parametrize("variant", VARIANTS)
def test_pyamg_as_preconditioner(variant):
    matrix, b = sparse.csr_matrix(generated("poisson2d:40")), np.ones(1600)
    hierarchy = pyamg.ruge_stuben_solver(matrix)
    expected, _ = linalg.cg(matrix, b, rtol=1e-9, M=hierarchy.aspreconditioner())
    for M in (hierarchy.aspreconditioner(), hierarchy):
        x, info = pcg.cg(matrix, b, rtol=1e-9, maxiter=12, M=M, variant=variant)
        assert info == 0
        np.testing.assert_allclose(x, expected, rtol=1e-9)


def test_the_true_residual_decides():
    x, info = linalg.cg(POISSON, B, rtol=1e-20)
    assert info == 0 and np.linalg.norm(B - POISSON @ x) > 1e-20 * np.linalg.norm(B)
    assert pcg.cg(POISSON, B, rtol=1e-20)[1] > 0


@on_ranks(1, 3)
def test_edge_cases_that_scipy_takes(comm):
    for result in solved_by_all(comm, sparse.csr_array((0, 0)), np.zeros(0)):
        assert result.converged and result.x.shape == (0,)
    for options in ({"atol": np.inf}, {"rtol": np.array(1e-3)}, {"rtol": 0, "atol": np.array(1e-3)}):
        expected, info = linalg.cg(POISSON, B, **options)
        for result in solved_by_all(comm, POISSON, B, **options):
            assert result.converged and info == 0
            np.testing.assert_allclose(result.x, expected, atol=1e-9)


@on_ranks(1, 3)
def test_an_exact_preconditioner_needs_three_products_and_five_for_the_rows(comm):
    matrix, factors, products = pcg.DistributedMatrix.from_root(POISSON, comm), linalg.splu(POISSON.tocsc()), []

    def apply(x):
        products.append(x)
        return matrix @ x

    A = pcg.DistributedOperator(apply, len(matrix.rows), comm)
    x, info = pcg.cg(A, mine(matrix, B), M=lambda r: mine(matrix, factors.solve(joined(comm, r))), rtol=1e-8)
    assert info == 0 and len(products) <= 3 + 5
    np.testing.assert_allclose(joined(comm, x), factors.solve(B))
