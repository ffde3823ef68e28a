"""Every format and spelling gives the bits that were written; anything else gets our own error."""

import gzip
import io
import re
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import matrix_in, vector_in
from scipy import sparse
from support import as_object, assert_refused, random_spd, run
from writers import TEXT_WRITERS, WRAPPERS, WRITERS, petsc, tarred

from pcg import InputError
from pcg.files.formats import archives, parse, read_matrix
from pcg.files.formats.request import Request

DENSE = [[4.5, -1.5, 0], [-1.5, 30, 0.25], [0, 0.25, 12.5]]
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"


@st.composite
def matrices(draw):
    n, seed, dtype = draw(st.integers(5, 14)), draw(st.integers(0, 999)), draw(st.sampled_from([float, complex]))
    return random_spd(n, seed, 0.4, dtype) * 10.0 ** draw(st.integers(-150, 150))


def substitution(pattern, replacement):
    return lambda text: re.sub(pattern, replacement, text, flags=re.MULTILINE)


SPELLINGS = [
    substitution(r"(?<=\d)[eE](?=[+-]\d+(\s|$))", "D"),
    substitution(r"(?<=\d)[eE]([+-])(\d+)(?=\s|$)", lambda match: f"{match[1]}{int(match[2]):03}"),
    substitution(r"(?<=\d)\.(?=\d)", ","),
    substitution(r"(?<=\d )(?=\d)", "+"),
    substitution(r"(?<=\d) ", "\t"),
    substitution(r"\n", "\n\n  "),
    substitution(r"\n", " \r\n"),
    substitution(r"\n", "\r"),
    substitution(r"(?<=\d)\n(?=\d)", "\n% Träger\n"),
    str.upper,
    str.lower,
    str.rstrip,
]


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=12)
@given(matrix=matrices(), wrap=st.sampled_from(WRAPPERS))
def test_every_format_reads_back_bit_for_bit(form, matrix, wrap):
    assert np.array_equal(matrix_in(wrap(WRITERS[form](matrix))), matrix.toarray())


@pytest.mark.parametrize("form", TEXT_WRITERS)
@given(
    matrix=matrices(),
    spell=st.sampled_from(SPELLINGS),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_every_spelling_reads_back_bit_for_bit(form, matrix, spell, encoding):
    assert np.array_equal(matrix_in(spell(TEXT_WRITERS[form](matrix).decode()).encode(encoding)), matrix.toarray())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "utf-32-be", "cp1252", "cp437", "shift_jis"]
)
def test_even_a_tiny_file_is_read_in_any_encoding(encoding):
    titles = "", "Kraft [µN]\n", "% résumé \u2013 20 °C\n", "% 剛性行列\n"
    minuses = "-\u2013\u2212" if encoding.startswith("utf") else "-\u2013"
    for title, minus, count in product(titles, minuses, (1, 2, 3, 400)):
        values = [-(7 * k + 1) / 8 for k in range(count)]
        text = title + "".join(f"{minus}{-value}\n" for value in values)
        if (data := text.encode(encoding, "ignore")).decode(encoding) == text:
            assert vector_in(data, count) == values


@pytest.mark.parametrize("form", [form for form in WRITERS if not form.startswith("mat")])
@settings(max_examples=25)
@given(data=st.data())
def test_damage_ends_in_our_own_error(form, data):
    content = bytearray(WRITERS[form](random_spd(5, 0, 0.5)))
    start = data.draw(st.integers(0, len(content)))
    content[start : start + data.draw(st.sampled_from([1, 4, 10**6]))] = data.draw(st.binary(max_size=4))
    with suppress(InputError):
        assert parse(bytes(content), Request()).shape[0] < 100


@pytest.mark.parametrize("form", [form for form in WRITERS if "triplets" not in form and form != "csv"])
def test_half_a_file_is_refused(form):
    content = WRITERS[form](random_spd(9, 0, 0.5))
    with pytest.raises(InputError):
        matrix_in(content[: len(content) // 2 - 3])


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,4.5,-1.5,0\n1,-1.5,30,0.25\n2,0,0.25,12.5\n",
        "0,1,2\n4.5,-1.5,0\n-1.5,30,0.25\n0,0.25,12.5\n",
        "Beam, 3 nodes\n\nnode;u;v;w\nu;4,5;-1,5;0\nv;-1,5;30;0,25\nw;0;0,25;12,5\n;;;\n",
        '"4,5","-1,5",0\n"-1,5",30,"0,25"\n0,"0,25","12,5"\n',
        "4.5, \u22121.5, 0,\n-1.5, 30, .25,\n0, 2.5e-1, 12.5,\n",
        "3 3 5\n1 1 4.5\n2 1 -1.5\n2 2 30\n3 2 0.25\n3 3 12.5\n",
        "3 3 12.5\n1 1 4.5\n2 1 -1.5\n2 2 30\n3 2 0.25\n",
        BANNER + "3 3 5\n1 1 4.5\n1 2 -1.5\n2 2 30\n3 2 0.25 % mixed triangles\n3 3 12.5\n",
    ],
)
def test_as_people_save_them(text):
    assert matrix_in(text).tolist() == DENSE


@pytest.mark.parametrize(
    "text",
    [
        "1.5 59.25 1038",
        "b\n1,5\n59,25\n1038\n",
        "1,5\n59,25\n1038,0\n",
        "load\n1.5\n59.25\n1,038.0\n",
        "node;load\n1;1,5\n2;59,25\n3;1.038\n",
        ",0\n0,1.5\n1,59.25\n2,1038\n",
        "3 1 1038\n1 1 1.5\n2 1 59.25\n",
        "%%MatrixMarket matrix coordinate real general\n3 1 3\n3 1 1038\n1 1 1.5\n2 1 59.25\n",
    ],
)
def test_vectors(text):
    assert vector_in(text) == [1.5, 59.25, 1038]


def test_complex_numbers_with_decimal_commas():
    assert matrix_in("(2,5+0,0j) (1,0-0,5j)\n(1,0+0,5j) (3,5+0,0j)\n").tolist() == [[2.5, 1 - 0.5j], [1 + 0.5j, 3.5]]
    # Between commas that separate, the same characters are two numbers.
    assert matrix_in("2,1-3j\n1+3j,9\n").tolist() == [[2, 1 - 3j], [1 + 3j, 9]]


def test_an_index_before_a_complex_number_is_not_taken_for_its_whole_part():
    text = "0,1+2j\n1,3+4j\n2,5+6j\n"
    with pytest.raises(InputError, match="--decimal"):
        vector_in(text)
    assert vector_in(text, decimal="point") == [1 + 2j, 3 + 4j, 5 + 6j]


def test_vectors_beside_a_matrix():
    matrix = sparse.csr_array(DENSE)
    assert vector_in(petsc(matrix, with_vector=True)) == [0, 1, 2]
    assert vector_in(WRITERS["npz dense"](matrix)) == [4.5, 30, 12.5]
    assert vector_in(tarred({"m/m.mtx": b"1", "m/m_b.mtx": b"7 8 9"})) == [7, 8, 9]


@pytest.mark.parametrize(
    ("read", "text", "flag", "hint", "expected"),
    [
        (matrix_in, "1 1 4\n2 2 5\n2 1 1\n", "--layout", {"layout": "triplets"}, [[4, 1], [1, 5]]),
        (matrix_in, "1 1 0\n1 2 1\n2 2 9\n", "--layout", {"layout": "table"}, [[1, 1, 0], [1, 2, 1], [2, 2, 9]]),
        (matrix_in, BANNER + "1 1 1\n0 0 7\n", "--index-base 0", {"index_base": 0}, [[7]]),
        (matrix_in, BANNER + "1 1 1\n1 1 1,250\n", "--decimal", {"decimal": "comma"}, [[1.25]]),
        (matrix_in, BANNER + "1 1 1\n1 1 1,250\n", "--decimal", {"decimal": "point"}, [[1250]]),
        (vector_in, "1,5\n2,25\n3,0\n", "--decimal", {"decimal": "comma"}, [1.5, 2.25, 3]),
        (vector_in, "1,5\n2,25\n3,0\n", "--decimal", {"decimal": "point"}, [5, 25, 0]),
        (vector_in, "1 7\n2 8\n", "--index-base", {"index_base": 0}, [0, 7, 8]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, text, flag, hint, expected):
    with pytest.raises(InputError, match=flag):
        read(text)
    assert np.array_equal(read(text, **hint), expected)


def test_the_flags_reach_the_readers():
    scipy.io.savemat("model.mat", {"K": DENSE, "M": np.eye(3), "f": [1.5, 59.25, 38], "g": [1, 1, 1]})
    flags = ["--matrix", "model.mat", "--rhs", "model.mat", "--save-solution", "x.npy", "--json"]
    assert_refused(run(*flags), "several matrices (K, M)", "--variable")
    assert_refused(run(*flags, "--variable", "K"), "several vectors (f, g)", "--rhs-variable")
    as_object(run(*flags, "--variable", "K", "--rhs-variable", "f"))
    np.testing.assert_allclose(np.load("x.npy"), [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BANNER + "2 2 2\n1 1 4.5\n2 2 3.0x\n", "line 4: '3.0x' is not a number"),
        (BANNER + "2 2 2\n1 1 4.5 7\n2 2 3\n", "line 3: 4 values"),
        (BANNER + "2 2 2\n1 1.5 4.5\n2 2 3\n", "line 3: the index 1.5"),
        (BANNER + "2 2 2\n1 1 4.5\n2 2 3\n2 1 1\n", "line 5: more entries"),
        (BANNER + "2 2 2\n1 1 4.5\n2 2 3,5\n", "line 4: '3,5' has a decimal comma, but line 3"),
        (BANNER + "1000000000000 1000000000000 1\n1 1 4.5\n", "cannot fill a diagonal"),
        ("1,1,4.5x\n2,1,1\n2,2,3\n1,2,1\n", "line 1: '4.5x'"),
        ("1,1,4.5\n#N/A,1,1\n2,2,3\n1,2,1\n", "line 2: '#N/A'"),
        ("1 1 4.5\n2 1 50%\n2 2 3\n1 2 1\n", "line 2: '50%'"),
        ("4,1\n,3\n", "line 2"),
        ("2 2 5\n1 1 4.5\n2 1 1\n2 2 3\n", "may be truncated"),
    ],
)
def test_errors_give_the_line(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        matrix_in(text)


def test_nothing_is_unpickled():
    class Witness:
        def __reduce__(self):
            return Path.touch, (Path("unpickled"),)

    for save in (np.save, np.savez):
        stream = io.BytesIO()
        save(stream, np.array([Witness()]))
        with pytest.raises(InputError, match="pickled"):
            matrix_in(stream.getvalue())
    assert not Path("unpickled").exists()


def test_claims_and_expansions_beyond_the_limits(monkeypatch):
    header, zipped, mat = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2})
    for content in (header.getvalue(), np.array([1211216, 2**30, 2**30, 2**30], ">i4").tobytes()):
        with pytest.raises(InputError, match="header claims"):
            matrix_in(content)
    monkeypatch.setattr(archives, "FREE_EXPANSION_BYTES", 10**6)
    zeros = np.zeros((1000, 1000))
    np.savez_compressed(zipped, zeros)
    scipy.io.savemat(mat, {"A": zeros}, do_compression=True)
    for content in (
        gzip.compress(zeros),
        zipped.getvalue(),
        mat.getvalue(),
        WRITERS["mat 7.3 dense"](sparse.csr_array(zeros)),
    ):
        with pytest.raises(InputError, match="expands more than"):
            matrix_in(content)
    with pytest.raises(InputError, match="nested"):
        matrix_in(gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1")))))


@pytest.mark.parametrize(
    "spell", [str, *SPELLINGS[:3], lambda text: text[:-9] + text[-9:].replace("e", "D").replace("E", "D")]
)
def test_a_large_file_is_checked_to_its_last_line(spell):
    matrix = random_spd(150, 0, 0.5)
    Path("A.mtx").write_text(spell(WRITERS["coordinate, one triangle"](matrix).decode()))
    assert np.array_equal(read_matrix(Path("A.mtx")).toarray(), matrix.toarray())
