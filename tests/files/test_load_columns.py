"""Several right-hand sides in one file, and what must not pass for them."""

import io
from pathlib import Path

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse
from writers import matlab_73, tarred

from pcg.base.errors import InputError
from pcg.files.formats import parse, read_columns
from pcg.files.formats.request import Hints, Request

B = np.array([[1.5, -2], [3, 4.25], [0, 6], [7, 8]])


def columns_in(data, variable=None, n=4, **hints):
    request = Request(Hints(variable, variable_flag="--rhs-variable", **hints), n, columns=True)
    return parse(data.encode() if isinstance(data, str) else data, request).T.tolist()


def saved(save, *arguments, **arrays):
    save(stream := io.BytesIO(), *arguments, **arrays)
    return stream.getvalue()


def table(rows, header="", separator=","):
    return header + "".join(separator.join(f"{value:g}" for value in row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "data",
    [
        saved(np.save, B),
        saved(np.savez, K=np.eye(4), F=B),
        saved(scipy_io.savemat, {"K": sparse.identity(4), "F": B}),
        saved(scipy_io.mmwrite, B),
        saved(scipy_io.mmwrite, sparse.coo_array(B)),
        saved(sparse.save_npz, sparse.csr_array(B)),
    ],
    ids=["npy", "npz", "mat", "array", "coordinate", "sparse npz"],
)
def test_an_array_with_n_rows_gives_its_columns(data):
    assert columns_in(data) == columns_in(data, "all") == B.tolist()


def test_a_single_vector_comes_before_a_block_unless_that_is_named():
    data = saved(scipy_io.savemat, {"K": np.eye(4), "b": B[:, :1], "F": B})
    assert columns_in(data) == B[:, :1].tolist() and columns_in(data, "F") == B.tolist()


def test_a_matrix_is_not_taken_for_its_columns_unasked():
    for data in (
        saved(np.save, np.eye(4)),
        saved(scipy_io.mmwrite, sparse.identity(4)),
        matlab_73(sparse.csr_array(np.eye(4))),
    ):
        with pytest.raises(InputError, match=r"square matrix.*--rhs-variable all"):
            columns_in(data)
        assert columns_in(data, "all") == np.eye(4).tolist()
    assert columns_in(saved(np.save, np.tri(4))) == np.tri(4).tolist()
    with pytest.raises(InputError, match="transpose"):
        columns_in(saved(np.save, B.T))


def test_a_false_number_of_columns_is_not_allocated():
    Path("B.mtx").write_text("%%MatrixMarket matrix coordinate real general\n4 2000000000000 1\n1 1 1.0\n")
    with pytest.raises(InputError, match="too large"):
        read_columns(Path("B.mtx"), 4)


@pytest.mark.parametrize("separator", [",", " ", ";", "\t"])
def test_a_tables_columns_must_be_named(separator):
    plain, headed = table(B, "", separator), table(B, f"wind{separator}snow\n", separator)
    for text, names in ((plain, "1, 2"), (headed, "wind, snow")):
        with pytest.raises(InputError, match=rf"2 columns \({names}\).*--rhs-variable all"):
            columns_in(text)
        assert columns_in(text, "all") == columns_in(text, names) == B.tolist()
    assert columns_in(headed, "snow,wind") == B[:, ::-1].tolist() and columns_in(plain, "2") == B[:, 1:].tolist()
    with pytest.raises(InputError, match="'snow,rain' is not among them"):
        columns_in(headed, "snow,rain")


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1]])
@pytest.mark.parametrize("base", [0, 1])
def test_an_index_column_is_no_load_and_orders_the_rows(order, base):
    indexed = np.column_stack([base + np.arange(4), B])[order]
    assert columns_in(table(indexed[:, :2], separator=" ")) == B[:, :1].tolist()
    assert columns_in(table(indexed, separator=" "), "2,3") == B.tolist()
    headed = table(indexed, "node,wind,snow\n")
    assert columns_in(headed, "wind,snow") == B.tolist()
    with pytest.warns(RuntimeWarning, match="'node' is taken for the rows' index"):
        assert columns_in(headed, "all") == B.tolist()
    with pytest.raises(InputError, match="one may be an index"):
        columns_in(headed)


def test_rows_whose_places_are_in_doubt_are_refused():
    for header, cause in (("node,a,b\n", "'node' is out of order"), (",a,b\n", "labels in its first column")):
        with pytest.raises(InputError, match=cause):
            columns_in(table(np.column_stack([[30, 10, 20, 40], B]), header), "a,b")


def test_pandas_unnamed_columns_keep_their_numbers():
    rows = "".join(f"{first},{second}\n" for first, second in B)
    labelled = ",0,1\n" + "".join(f"{label},{row}\n" for label, row in enumerate(rows.split()))
    assert columns_in(labelled, "all") == B.tolist() and columns_in(labelled, "1") == B[:, 1:].tolist()
    with pytest.warns(RuntimeWarning, match="pandas' header"):
        assert columns_in("0,1\n" + rows, "1") == B[:, 1:].tolist()


def test_a_named_column_that_is_missing_is_not_passed_over():
    indexed = np.column_stack([np.arange(4), B[:, 0]])
    for text, names in ((table(indexed, "node,wind\n"), "snow"), (table(B[:, :1], "wind\n"), "wind,snow")):
        with pytest.raises(InputError, match=f"'{names}' is not among them"):
            columns_in(text, names)
    with pytest.raises(InputError, match="'snow' is empty"):
        columns_in(table(indexed, "node,wind,snow\n").replace("\n", ",\n").replace("snow,", "snow"), "all")
    archive = tarred({"b.csv": table(indexed, "node,wind\n").encode(), "other.csv": b"1\n"})
    assert columns_in(archive, "b.csv") == B[:, :1].tolist()


def test_headers_in_any_case_and_above_a_line_of_units():
    indexed = np.column_stack([np.arange(4), B])
    assert columns_in(table(indexed, "NODE,WIND,SNOW\n-,kN,kN\n"), "wind,snow") == B.tolist()
    with pytest.warns(RuntimeWarning, match="first column counts the rows"):
        assert columns_in(table(indexed), "all") == indexed.tolist()
