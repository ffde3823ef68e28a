import hashlib
import sys

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from processes import execute

from pcg.files.problems.model import model_matrix


@given(n=st.integers(2, 70), rho=st.floats(1e-300, 1), seed=st.integers(0, 2**63 - 1))
def test_it_is_the_papers_matrix_as_lapack_makes_it(n, rho, seed):
    eigenvalues = [0.001 + (i - 1) / (n - 1) * 0.999 * rho ** (n - i) for i in range(1, n + 1)]
    draws = np.random.default_rng(seed).standard_normal((n, n))
    vectors, matrix = np.linalg.qr(draws)[0], model_matrix(n, rho, seed)
    assert np.array_equal(matrix, matrix.T)
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix), eigenvalues, rtol=0, atol=1e-14)
    np.testing.assert_allclose(matrix, (vectors * eigenvalues) @ vectors.T, rtol=0, atol=1e-14 * np.linalg.cond(draws))


def test_the_default_matrix_has_these_bits_on_any_machine():
    assert hashlib.sha256(model_matrix(48, 0.8, 0).astype("<f8").tobytes()).hexdigest()[:16] == "0dc367215e48334a"


def test_the_bits_do_not_depend_on_the_blas_kernels_or_threads():
    code = "from pcg.files.problems.model import model_matrix; print(model_matrix(300, 0.95, 1).tobytes().hex())"
    # Every x86-64 processor runs these kernels. Elsewhere the name is ignored, and only the threads differ.
    oldest = {"OPENBLAS_CORETYPE": "Nehalem", "OMP_NUM_THREADS": "2"}
    same = execute([sys.executable, "-c", code], **oldest).stdout.strip() == model_matrix(300, 0.95, 1).tobytes().hex()
    assert same
