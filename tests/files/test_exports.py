"""Other programs' exports are read as they were meant, or refused; never as something else."""

import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import exports
import numpy as np
import pytest
import scipy.io
from exports import REAL_WRITERS, SYSTEM_WRITERS, VECTOR_WRITERS
from reading import matrix_in, vector_in
from scipy import sparse
from support import as_object, random_spd, run
from writers import petsc

from pcg import InputError
from pcg.files.formats import fortran, read_columns, read_matrix

SEEDS = range(12)


def sample(seed, dtype=float):
    return random_spd(6 + seed, seed, 0.4, dtype) * 10.0 ** (7 * seed - 40)


@pytest.mark.parametrize("form", REAL_WRITERS)
def test_a_matrix_reads_back_bit_for_bit(form):
    for matrix in map(sample, SEEDS):
        text = REAL_WRITERS[form](matrix)
        assert np.array_equal(matrix_in(text), matrix.toarray())
        assert np.array_equal(matrix_in(text.replace(b"\n", b"\r\n")), matrix.toarray())


@pytest.mark.parametrize("form", [*SYSTEM_WRITERS, *VECTOR_WRITERS])
def test_a_vector_reads_back_bit_for_bit(form):
    for seed in SEEDS:
        matrix = sample(seed, complex if seed % 2 and form in SYSTEM_WRITERS else float)
        b = matrix.diagonal()
        text = SYSTEM_WRITERS[form](matrix) if form in SYSTEM_WRITERS else VECTOR_WRITERS[form](b)
        assert vector_in(text, len(b)) == vector_in(text.replace(b"\n", b"\r\n"), len(b)) == b.tolist()


@pytest.mark.parametrize("form", ["lis", "harwell-boeing, full vectors"])
def test_a_stored_solution_serves_as_the_guess(form):
    text, b = SYSTEM_WRITERS[form](sample(0)), sample(0).diagonal()
    assert vector_in(text, 6, variable_flag="--x0-variable") == vector_in(text, 6, variable="x") == (2 * b).tolist()


@pytest.mark.parametrize("form", [*SYSTEM_WRITERS, "cholmod"])
def test_a_file_with_counts_is_not_misread_wherever_it_is_cut(form):
    matrix, refusals = random_spd(6, 0, 1.0), 0
    lines = SYSTEM_WRITERS.get(form, exports.cholmod)(matrix).splitlines(keepends=True)
    for kept in range(1, len(lines)):
        try:
            assert np.array_equal(matrix_in(b"".join(lines[:kept])), matrix.toarray())
        except InputError:
            refusals += 1
    assert refusals > 5


@pytest.mark.parametrize("form", [*REAL_WRITERS, *VECTOR_WRITERS])
def test_damage_ends_in_our_own_error(form):
    rng, matrix = np.random.default_rng(0), sample(0)
    whole = REAL_WRITERS[form](matrix) if form in REAL_WRITERS else VECTOR_WRITERS[form](matrix.diagonal())
    for start in rng.integers(0, len(whole), 60):
        text = whole[:start] + rng.choice([b"", b"9", b"-", b" ", b"\n", b",", b"x"]) + whole[start + 1 :]
        with suppress(InputError):
            assert len(matrix_in(text) if form in REAL_WRITERS else vector_in(text, 6)) < 100


@pytest.mark.parametrize("base", [0, 1])
def test_hypres_parts_are_joined(base):
    matrix = sample(5)
    for rank, (first, end) in enumerate(pairwise([0, 0, 4, 4, 7, 11])):
        Path(f"A.{rank:05}").write_bytes(exports.hypre(matrix, first, end, base))
        Path(f"b.{rank:05}").write_bytes(exports.hypre_vector(matrix.diagonal(), first, end, base))
    for name in ("", ".00000", ".00003"):
        assert np.array_equal(read_matrix(Path(f"A{name}")).toarray(), matrix.toarray())
        assert np.array_equal(read_columns(Path(f"b{name}"), 11)[0], matrix.diagonal())
    assert as_object(run("--matrix", "A", "--rhs", "b", "--json"))["problem"]["n"] == 11
    Path("A.00005").write_bytes(exports.hypre(matrix, 9, 11, base))
    with pytest.raises(InputError, match="from another run"):
        read_matrix(Path("A"))
    Path("A.00004").unlink()
    for name in ("A.00000", "A.00005"):
        with pytest.raises(InputError, match="part of hypre's is missing"):
            read_matrix(Path(name))
    with pytest.raises(InputError, match="truncated"):
        matrix_in(b"".join(exports.hypre(matrix).splitlines(keepends=True)[:20]))


def test_numbered_files_of_another_kind_stay_apart():
    for step in range(2):
        np.savetxt(f"b.{step:05}", np.full(3, step))
    assert read_columns(Path("b.00001"), 3)[0].tolist() == [1, 1, 1]


def test_two_of_octaves_matrices_are_not_added():
    text = exports.octave(sample(0)) + exports.octave(sample(0) * 2).replace(b"name: K", b"name: M")
    with pytest.raises(InputError, match=r"several matrices \(K, M\); choose one with --variable"):
        matrix_in(text)
    assert np.array_equal(matrix_in(text, variable="M"), 2 * sample(0).toarray())
    with pytest.raises(InputError, match=r"several vectors \(b, b#2\)"):
        vector_in(text, 6)


def test_octaves_other_types():
    def saved(kind, body):
        return f"# Created by Octave 7.3.0\n# name: v\n# type: {kind}\n{body}\n\n\n"

    assert vector_in(saved("double_range", "# base, limit, increment\n0.1 0.3 0.1")) == pytest.approx([0.1, 0.2, 0.3])
    assert matrix_in(saved("diagonal matrix", "# rows: 2\n# columns: 2\n3\n4")).tolist() == [[3, 0], [0, 4]]
    assert matrix_in(saved("global int32 matrix", "# ndims: 2\n 2 2\n 1\n 2\n 3\n 4")).tolist() == [[1, 3], [2, 4]]


def test_scipys_unsigned_integers():
    scipy.io.mmwrite("A.mtx", sparse.coo_array(np.array([[4, 1], [1, 3]], np.uint32)))
    assert "unsigned-integer" in Path("A.mtx").read_text()
    assert read_matrix(Path("A.mtx")).toarray().tolist() == [[4, 1], [1, 3]]


@pytest.mark.parametrize(
    ("form", "lines", "expected"),
    [
        ("(1X,2(I2))", [" 1011", "1213"], [10, 11, 12, 13]),
        ("(2(1X,F4.1))", ["x10.1x11.1", "x12.1"], [10.1, 11.1, 12.1]),
        ("(F4.1,2P,F4.1,E7.1)", ["10.025.01.0E+01"], [10, 0.25, 10]),
        ("(-1P,F4.1,2(F3.1))", ["10.01.52.5", "3.54.5"], [100, 15, 25, 35, 45]),
    ],
)
def test_fortran_formats(form, lines, expected):
    """The expected values are gfortran's."""
    (layout,) = fortran.formats_in(form.encode())
    assert fortran.section(enumerate(lines, 1), layout, len(expected)).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "value,row,col\n4.5,1,1\n-1,2,1\n3,2,2\n",
        "Column index;Stiffness;Row index\n0;4,5;0\n0;-1;1\n1;3;1\n",
        "id,i,j,value\n7,1,1,4.5\n8,2,1,-1\n9,2,2,3\n",
        "1,1,4.5,fixed end\n2,1,-1\n1,2,-1\n2,2,3,\n",
        "1\t1\t4.5\tthe fixed end of it\n2\t1\t-1\n1\t2\t-1\n2\t2\t3\tnode 2\n",
        "value,,row,col\nkN/m,,-,-\n4.5,,1,1\n-1,,2,1\n3,,2,2\n",
        "2 x 2 matrix\n1 1 4.5\n2 1 -1\n1 2 -1\n2 2 3\n",
        "i j x\n1 1 1 4.5\n2 2 1 -1\n3 2 2 3\n",
        '"V1" "V2"\n"1" 4.5 -1\n"2" -1 3\n',
        '"";"i";"j";"x"\n"1";1;1;4,5\n"2";2;1;-1\n"3";2;2;3\n',
        "0,1,2\n0.0,0.0,4.5\n1.0,0.0,-1.0\n1.0,1.0,3.0\n",
        "# name: beam\n# type: matrix\n4.5 -1\n-1 3\n",
    ],
)
def test_tables_with_headers_labels_and_remarks(text):
    assert matrix_in(text).tolist() == [[4.5, -1], [-1, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "Beam model\n1 1 1.5\n2 1 2\n3 1 3\n",
        "3 loads\n1.5\n2\n3\n",
        "load,remark\n1.5,at the top\n2,\n3,bottom\n",
        "value,node\n1.5,1\n2,2\n3,3\n",
        "3 1 3\n1 1 1.5\n2 1 2\n3 1 3\n",
        "%%MatrixMarket vector coordinate real general\n3 3\n3 3\n1 1.5\n2 2\n",
    ],
)
def test_vectors_with_headers_and_remarks(text):
    assert vector_in(text) == [1.5, 2, 3]


@pytest.mark.parametrize("header", ["i,j,re,im", "i,j,x,y", "row,col,first,second"])
def test_an_imaginary_part_is_not_taken_for_an_unused_column(header):
    assert matrix_in(f"{header}\n1,1,4,0\n2,1,1,2\n2,2,3,0\n").tolist() == [[4, 1 - 2j], [1 + 2j, 3]]


def test_pandas_header_is_dropped_only_from_a_column_that_is_one_too_long():
    assert vector_in("0\n1.5\n2.0\n") == [0, 1.5, 2]
    with pytest.warns(RuntimeWarning, match="header"):
        assert vector_in("0\n1.5\n2.0\n3.0\n") == [1.5, 2, 3]
    with pytest.raises(InputError, match="wrong length"):
        vector_in("0\n0.5\n1\n1.5\n")


@pytest.mark.parametrize(
    ("read", "text", "cause", "hint", "expected"),
    [
        (matrix_in, "row,col,K,M\n1,1,4,1\n2,2,3,1\n", "(K, M)", {"variable": "K"}, [[4, 0], [0, 3]]),
        (matrix_in, "0,1,2\n0,0,4.5\n1,1,3.0\n1,0,2.0\n", "header", {"layout": "triplets"}, [[4.5, 2], [2, 3]]),
        (vector_in, "0 0 1.5\n0 0 2.5\n", "three columns", {"layout": "triplets"}, [4, 0, 0]),
        (vector_in, "3 1 2\n1 1 5\n2 1 6\n", "sizes", {"layout": "triplets"}, [5, 6, 2]),
    ],
)
def test_two_readings_are_asked_about(read, text, cause, hint, expected):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(text)
    assert np.array_equal(read(text, **hint), expected)


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (matrix_in, "2 2 4 -1\n1 1 4\n2 1 -1\n1 2 -1\n2 2 4\n", "both have entries"),
        (matrix_in, "9 9 17\n1 1 4\n2 1 -1\n2 2 4\n", "may be truncated"),
        (matrix_in, "1,1, 1,1, 4.0\n2,3, 1,1, -1.0\n", "node 2 has no diagonal entry for degree of freedom 3"),
        (matrix_in, "(0,0) 4.0\n:\n(1,1) 4.0\n", "line 2"),
        (matrix_in, "1,1,4,NA\n2,1,1,NA\n2,2,3,NA\n", "'NA' is not a number"),
        (matrix_in, "Mat Object: 1 MPI process\n  type: seqaij\n  rows=2, cols=2\n", "line 3"),
        (matrix_in, b"Octave-1-L\0\1\0\0\0K", "save -text"),
        (matrix_in, exports.harwell_boeing_with_vectors(sample(0)).replace(b"1X", b"T2"), "Fortran format"),
        (vector_in, ",load\n1,\n2,\n3,\n", "values are missing"),
        (vector_in, "*CLOAD, REAL\n2, 1, 5.0\n3, 1, 5.0\n", "Abaqus's loads"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_what_is_not_understood_is_refused(read, text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "node,load\n1,\n2,\n3,\n",
        "Knoten;Last\n7;\n8;\n12;\n",
        "node\tload\n1\t\n2\t\n3\t\n",
        "i,b\n0,\n1,\n2,\n",
        "node\n1\n2\n3\n",
    ],
)
def test_a_vector_whose_values_are_missing_is_refused(text):
    with pytest.raises(InputError, match="line 2: the values are missing"):
        vector_in(text)


def test_some_missing_values_do_not_turn_the_others_into_decimals():
    with pytest.raises(InputError, match="line 2: 1 values where 2"):
        vector_in("node,load\n1,\n2,5\n3,7\n")
    assert vector_in("node,load\n1,4\n2,5\n3,7\n") == [4, 5, 7]
    assert vector_in("right side\n1\n2\n3\n") == vector_in("load\n1,\n2,\n3,\n") == [1, 2, 3]


def test_a_vector_may_start_with_its_length():
    assert vector_in("3\n1.5\n3\n-2e3\n") == [1.5, 3, -2000] and vector_in("3\n1.5\n2\n") == [3, 1.5, 2]
    with pytest.raises(InputError, match="wrong length"):
        vector_in("4\n1.5\n3\n-2e3\n")


def test_a_complex_vector_of_lis_is_not_taken_for_indices_and_values():
    text = "".join(f"{index:28.20e} {index / 4:28.20e}\n" for index in (1, 2, 3))
    with pytest.raises(InputError, match=r"real and an imaginary part.*--index-base 1"):
        vector_in(text)
    np.savetxt("numpy.txt", [[1, 0.25], [2, 0.5], [3, 0.75]])
    assert vector_in(text, index_base=1) == read_columns(Path("numpy.txt"), 3)[0].tolist() == [0.25, 0.5, 0.75]


@pytest.mark.parametrize("size", [1, 2, 3, 6])
@pytest.mark.parametrize("dtype", [float, complex])
def test_petscs_upper_triangle_of_blocks(size, dtype):
    whole, block = random_spd(12, size, 0.5, dtype).toarray(), np.arange(12) // size
    rows, columns = np.nonzero(block[:, None] <= block)
    assert np.array_equal(matrix_in(petsc(sparse.csr_array((whole[rows, columns], (rows, columns))))), whole)
    # A full matrix also has all its rows start alike, and must not be made symmetric.
    lopsided = np.tril(np.ones((12, 12))) + np.eye(12)
    assert np.array_equal(matrix_in(petsc(sparse.csr_array(lopsided))), lopsided)
