"""PETSc's binary files do not say what their scalars are."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from reading import matrix_in, vector_in
from scipy import sparse
from support import assert_refused, random_spd, run
from writers import petsc

from pcg import InputError


def stencil(diagonal, neighbour, dimensions=1):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(5, 5))
    links = line if dimensions == 1 else sparse.kronsum(line, line)
    return sparse.csr_array(diagonal * sparse.identity(links.shape[0]) + neighbour * links)


def vector(values, dtype):
    return np.array([1211214, len(values)], ">i4").tobytes() + np.asarray(values, dtype).tobytes()


def quadruples(values):
    """IEEE's binary128 has 4 more bits of exponent than a double."""
    bits = np.asarray(values, float).view(np.uint64).tolist()
    wide = [(word >> 63 << 127) + ((word % 2**63 + (16383 - 1023 << 52)) << 60) for word in bits]
    return b"".join(word.to_bytes(16) for word in wide)


RANDOM = [random_spd(9, seed, 0.5) * 10.0 ** (seed - 6) for seed in range(13)]
HERMITIAN = [random_spd(4 + seed, seed, 0.7, complex) for seed in range(13)]
STENCILS = [stencil(2, -1), stencil(4, -1, 2), stencil(4, 1), stencil(0.4, -0.1), stencil(6, -1, 2)]
SCALES = [*2.0 ** np.arange(-20, 21), *10.0 ** np.arange(-9, 10), 1 / 3]


@pytest.mark.parametrize("dtype", [float, complex])
def test_doubles_are_read_without_a_word(dtype):
    shapes = np.ones(40), np.arange(40), np.arange(40) ** 2
    with warnings.catch_warnings(action="error"):
        for matrix in [*RANDOM, *(scale * each for each in STENCILS for scale in SCALES)]:
            assert np.array_equal(matrix_in(petsc(matrix.astype(dtype))), matrix.toarray())
        for values in [scale * shape for scale in SCALES for shape in shapes]:
            assert vector_in(vector(values, np.dtype(dtype).newbyteorder(">")), 40) == values.tolist()


@pytest.mark.filterwarnings("ignore:a PETSc file is read as complex")
def test_single_precision_is_read_or_asked_about():
    asked = 0
    for matrix in [*HERMITIAN, *RANDOM, *STENCILS]:
        for dtype in [np.complex64] if np.iscomplexobj(matrix) else [np.complex64, np.float32]:
            data, expected = petsc(matrix.astype(dtype), with_vector=True), matrix.astype(dtype).toarray()
            try:
                assert np.array_equal(matrix_in(data), expected)
                assert vector_in(data, len(expected)) == list(range(len(expected)))
            except InputError as error:
                assert "--precision" in str(error)
                asked += 1
            assert np.array_equal(matrix_in(data, precision="single"), expected)
    assert asked < 5


def test_a_vector_that_could_be_either_is_asked_about():
    Path("A.bin").write_bytes(petsc(stencil(4, -1).astype(np.complex64)))
    Path("b.bin").write_bytes(vector(np.ones(5), ">c8"))
    flags = ["--matrix", "A.bin", "--rhs", "b.bin", "--save-solution", "x.npy"]
    assert_refused(run(*flags), "b.bin", "--precision", "read as complex numbers in single precision")
    assert run(*flags, "--precision", "single").returncode == 0
    np.testing.assert_allclose(stencil(4, -1) @ np.load("x.npy"), 1)
    with pytest.raises(InputError, match="--precision"):
        vector_in(vector(np.arange(5) + 1.5, ">c8"), 5)


def test_quadruple_precision_is_refused_by_name():
    for matrix in [*RANDOM, *STENCILS]:
        pattern = petsc(matrix)[: -8 * matrix.nnz]
        for values in (matrix.data, np.repeat(matrix.data, 2)):
            with pytest.raises(InputError, match="quadruple"):
                matrix_in(pattern + quadruples(values))


def test_other_objects_beside_the_matrix():
    index_set, bag = (np.array([kind, 2, 0, 1], ">i4").tobytes() for kind in (1211218, 1211219))
    assert np.array_equal(matrix_in(index_set + petsc(RANDOM[0]) + index_set), RANDOM[0].toarray())
    with pytest.warns(RuntimeWarning, match="read only up to"):
        assert np.array_equal(matrix_in(petsc(RANDOM[0]) + bag), RANDOM[0].toarray())
