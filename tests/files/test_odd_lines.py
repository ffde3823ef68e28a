"""A line that could change the values is never dropped, and a file with two readings gets a question."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import matrix_in, vector_in
from sample_systems import laplacian
from scipy import sparse
from support import random_spd
from writers import petsc

from pcg import InputError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("b =\n\n   1.0e+03 *\n\n    1.5000\n   -0.2500\n    2.0000\n", [1500, -250, 2000]),
        ("b =\n\n   1.0e-03 *\n\n    1.0000    2.0000    4.0000\n", [1e-3, 2e-3, 4e-3]),
        ("np.float64(1.5)\nnp.float64(-2.0)\nnp.float32(3e-05)\n", [1.5, -2, 3e-5]),
        ("[np.float64(1.5), np.float64(-2.0), np.int64(3)]", [1.5, -2, 3]),
        ("[ 1.5 -2.\n  3. ]\n", [1.5, -2, 3]),
        ("(1.5,2)\n(-2,-0.5)\n(3e2,0)\n", [1.5 + 2j, -2 - 0.5j, 300]),
        ("3\n1.5 2 4\n", [1.5, 2, 4]),
        ("node,load\n3,4.5\n1,1.5\n2,2.5\n", [1.5, 2.5, 4.5]),
        ("name,load,remarks\nN1,7,\nN2,2,\nN3,5,\n", [7, 2, 5]),
        ("remarks,load,name\n,7.5,N1\n,2,N2\n,5,N3\n", [7.5, 2, 5]),
        ("name,load,state\nN1,7.5,checked\nN2,2,open\nN3,5,open\n", [7.5, 2, 5]),
        ("%%MatrixMarket matrix array real general\n3\n1\n2\n4\n", [1, 2, 4]),
        ("Load case 2\n1.5\n2.25\n3", [1.5, 2.25, 3]),
        ("3\n1\n2\n", [3, 1, 2]),
        ("1.250\n2.000\n0.750\n", [1.25, 2, 0.75]),
    ],
)
def test_vectors_as_programs_print_them(text, expected):
    assert vector_in(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("load (x 1e3)\n1.5\n2.5\n3.5\n", "may be a factor"),
        ("10^3 *\n1.5\n2.5\n3.5\n", "may be a factor"),
        ("Last\n2.000\n750\n11.750\n", "--decimal"),
        ("node\n3\n1\n2\n", "values are missing"),
        ("3\n1.5e+00\n2.5e+00\n", "truncated"),
        (",load\n2,4.5\n0,1.5\n1,2.5\n", "head that column 'index'"),
        (",load\n20,4.5\n7,1.5\n11,2.5\n", "sort the rows"),
        ("(0,1.5)\n(1,2.5)\n(2,3.5)\n", "complex numbers, or an index and a value"),
    ],
)
def test_two_readings_get_a_question(text, cause):
    with pytest.raises(InputError, match=cause):
        vector_in(text)


def test_the_answers_to_those_questions():
    assert vector_in("Last\n2.000\n750\n11.750\n", decimal="comma") == [2000, 750, 11750]
    assert vector_in("Last\n2.000\n750\n11.750\n", decimal="point") == [2, 750, 11.75]
    assert vector_in("2.5\n1.250\n3\n", decimal="comma") == [2.5, 1.25, 3]
    assert vector_in("index,load\n2,4.5\n0,1.5\n1,2.5\n") == [1.5, 2.5, 4.5]


@given(seed=st.integers(0, 99), spelling=st.sampled_from(["%.8e", "%.18e", "%.6E"]), cut=st.integers(1, 9))
def test_a_file_that_is_cut_in_its_last_number_is_refused(seed, spelling, cut):
    values = 1000 * np.random.default_rng(seed).standard_normal(6)
    whole = "\n".join(spelling % value for value in values)
    np.testing.assert_allclose(vector_in(whole, 6), values, rtol=1e-6)
    with pytest.raises(InputError):
        vector_in(whole[:-cut], 6)


def test_what_scipy_prints_is_read_unless_it_leaves_entries_out():
    matrix = random_spd(6, 0, 0.3)
    assert np.array_equal(matrix_in(str(matrix)), matrix.toarray())
    with pytest.raises(InputError, match="left entries out"):
        matrix_in(str(sparse.csr_matrix(laplacian())))


def test_a_petsc_file_with_too_many_entries_to_count():
    matrix = random_spd(6, 0, 0.3)
    data = petsc(matrix)
    assert np.array_equal(matrix_in(data[:12] + (2**31 - 1).to_bytes(4) + data[16:]), matrix.toarray())
