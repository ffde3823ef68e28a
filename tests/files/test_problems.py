import mpmath
import numpy as np
import pytest
from scipy import sparse
from support import generated, shared, shared_matrix

from pcg import InputError
from pcg.files.problems.generators import generate
from pcg.files.problems.problem import load_problem
from pcg.files.problems.recipe import Recipe
from pcg.parallel.comm import ALONE


@pytest.mark.parametrize("side", [1, 2, 7])
def test_poisson_is_the_kronecker_sum(side):
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    square = sparse.kronsum(line, line)
    assert np.array_equal(generated(f"poisson2d:{side}").toarray(), square.toarray())
    assert np.array_equal(generated(f"poisson3d:{side}").toarray(), sparse.kronsum(square, line).toarray())


def test_diffusion_is_definite_and_its_values_do_not_repeat():
    matrix = generated("diffusion3d:6").toarray()
    upper = matrix[np.triu(matrix) != 0]
    assert np.array_equal(matrix, matrix.T)
    assert np.array_equal(matrix != 0, generated("poisson3d:6").toarray() != 0)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert len(set(upper)) == len(upper)
    assert not np.array_equal(matrix, generated("diffusion3d:6", 1).toarray())


def test_model_has_the_papers_spectrum():
    matrix = generated("model").toarray()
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
        exact = mpmath.lu_solve(mpmath.matrix(problem.block.csr.toarray().tolist()), problem.rhs.tolist())
    assert list(problem.solution) == [float(value) for value in exact]
