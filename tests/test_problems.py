from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import random_spd, shared, shared_matrix

from pcg import InputError
from pcg.base import extended
from pcg.base.hashing import uniform
from pcg.parallel.checks import checked
from pcg.parallel.comm import ALONE
from pcg.parallel.rows import RowBlock
from pcg.problems.generators import generate
from pcg.problems.problem import Recipe, load_problem


@pytest.mark.parametrize("side", [1, 2, 7])
def test_poisson_is_the_kronecker_sum(side):
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    square = sparse.kronsum(line, line)
    assert np.array_equal(generate(f"poisson2d:{side}", 0, ALONE).csr.toarray(), square.toarray())
    assert np.array_equal(generate(f"poisson3d:{side}", 0, ALONE).csr.toarray(), sparse.kronsum(square, line).toarray())


def test_diffusion_is_definite_and_its_values_do_not_repeat():
    matrix = generate("diffusion3d:6", 0, ALONE).csr.toarray()
    upper = matrix[np.triu(matrix) != 0]
    assert np.array_equal(matrix, matrix.T)
    assert np.array_equal(matrix != 0, generate("poisson3d:6", 0, ALONE).csr.toarray() != 0)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert len(set(upper)) == len(upper)
    assert not np.array_equal(matrix, generate("diffusion3d:6", 1, ALONE).csr.toarray())


def test_the_random_stream_is_splitmix64():
    # Its published first outputs from state 0.
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert list(uniform(0, 0, np.arange(3))) == [(bits >> 11) / 2**53 for bits in expected]


def test_model_has_the_papers_spectrum():
    matrix = generate("model", 0, ALONE).csr.toarray()
    expected = [0.001 + (i - 1) / 47 * 0.999 * 0.8 ** (48 - i) for i in range(1, 49)]
    assert np.array_equal(matrix, matrix.T)
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("spec", ["model:1", "model:9:2", "model:x", "model:9:0.5:1", "poisson2d", "poisson3d:0"])
def test_bad_generators(spec):
    with pytest.raises(InputError, match=spec):
        generate(spec, 0, ALONE)


def test_a_grid_too_large_for_memory():
    with pytest.raises(InputError, match="memory"):
        generate("poisson3d:100000", 0, ALONE)


@pytest.mark.parametrize("scale", ["norm", "diagonal"])
def test_scaling(scale):
    expected = shared_matrix("bcsstk03").toarray()
    if scale == "diagonal":
        expected = expected / np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    scaled = load_problem(Recipe(str(shared("bcsstk03")), scale), ALONE).block.csr.toarray()
    assert np.array_equal(scaled, scaled.T)
    np.testing.assert_allclose(scaled, expected / np.linalg.norm(expected, 2), rtol=1e-13)


def test_the_reference_solution_is_the_rounded_exact_one():
    problem = load_problem(Recipe("model:20"), ALONE)
    with mpmath.workdps(50):
        exact = mpmath.lu_solve(mpmath.matrix(problem.block.csr.toarray().tolist()), problem.b.tolist())
    assert list(problem.solution) == [float(value) for value in exact]


@given(seed=st.integers(0, 999))
def test_split_products_against_fractions(seed):
    matrix, x = random_spd(12, seed, 0.6), np.random.default_rng(seed).standard_normal(12)
    dense = matrix.toarray()
    for high, low in (extended.SplitMatrix(matrix) @ x, extended.dot_rows(dense, np.tile(x, (12, 1)))):
        for row in range(12):
            exact = sum(Fraction(a) * Fraction(v) for a, v in zip(dense[row], x, strict=True))
            assert abs(Fraction(high[row]) + Fraction(low[row]) - exact) < 1e-21


@given(seed=st.integers(0, 999), dtype=st.sampled_from([float, complex]), change=st.sampled_from([-1, 0, 1 + 1e-7]))
def test_any_one_changed_entry_breaks_symmetry(seed, dtype, change):
    matrix = random_spd(15, seed, 1, dtype).toarray()
    assert checked(block := RowBlock.from_root(matrix, ALONE)) is block
    row, column = np.random.default_rng(seed).choice(15, 2, replace=False)
    matrix[row, column] *= change
    with pytest.raises(InputError, match=r"not symmetric|not Hermitian"):
        checked(RowBlock.from_root(matrix, ALONE))


def test_symmetric_to_rounding_is_accepted_with_a_note():
    matrix = random_spd(15, 0, 1).toarray()
    matrix[3, 1] *= 1 + 1e-14
    with pytest.warns(RuntimeWarning, match="only to rounding"):
        used = checked(RowBlock.from_root(matrix, ALONE)).csr.toarray()
    assert np.array_equal(used, (matrix + matrix.T) / 2)
