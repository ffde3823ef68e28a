"""A matrix, and the vector of its diagonal, as other programs export them."""

import numpy as np
from scipy import sparse


def _entries(matrix, base):
    entries = sparse.coo_array(sparse.csr_array(matrix))
    return list(zip((entries.row + base).tolist(), (entries.col + base).tolist(), entries.data.tolist(), strict=True))


def _lines(*lines):
    return "".join(f"{line}\n" for line in lines).encode()


def _parts(value, between=" "):
    return f"{value.real!r}{between}{value.imag!r}" if isinstance(value, complex) else repr(value)


def _numbered(values, form="{} {}"):
    return [form.format(index, _parts(value)) for index, value in enumerate(values.tolist(), 1)]


def octave(matrix, dense=False):
    is_complex, n = np.iscomplexobj(matrix), matrix.shape[0]

    def spelled(value):
        return f"({_parts(value, ',')})" if is_complex else repr(value)

    def variable(name, kind, columns, lines, *counts):
        kind = kind.replace("matrix", "complex matrix") if is_complex else kind
        return _lines(f"# name: {name}", f"# type: {kind}", *counts, f"# rows: {n}", f"# columns: {columns}", *lines)

    if dense:
        K = variable("K", "matrix", n, [" " + " ".join(map(spelled, row)) for row in matrix.toarray().tolist()])
    else:
        entries = [f"{i} {j} {spelled(value)}" for i, j, value in _entries(matrix, 1)]
        K = variable("K", "sparse matrix", n, entries, f"# nnz: {len(entries)}")
    text = ["# name: s", "# type: string", "# elements: 1", "# length: 3", "1 2"]
    b = variable("b", "matrix", 1, map(spelled, matrix.diagonal().tolist()))
    return _lines("# Created by Octave 9.2.0", *text) + b + K + _lines("", "# name: n", "# type: scalar", n)


def _petsc_number(value, gap):
    return f"{value.real!r} {'+' if value.imag > 0 else '-'} {abs(value.imag)!r}{gap}i" if value.imag else value.real


def petsc_ascii(matrix, kind="mpiaij"):
    rows = [f"row {row}:" for row in range(matrix.shape[0])]
    for i, j, value in _entries(sparse.triu(matrix) if "sbaij" in kind else matrix, 0):
        rows[i] += f" ({j}, {_petsc_number(value, ' ')}) "
    values = [_petsc_number(value, " ") for value in matrix.diagonal().tolist()]
    vector = ["Vec Object: b 2 MPI processes", "  type: mpi", "Process [0]", *values[:2], "Process [1]", *values[2:]]
    return _lines(*vector, "Mat Object: 2 MPI processes", f"  type: {kind}", *rows)


def petsc_matlab(matrix):
    entries, n = [f"{i} {j}  {_parts(value)}" for i, j, value in _entries(matrix, 1)], matrix.shape[0]
    values = [_petsc_number(value, "") for value in matrix.diagonal().tolist()]
    return _lines(
        *["%Vec Object: 1 MPI process", "%  type: seq", "Vec_0x1_1 = [", *values, "];"],
        *["%Mat Object: 1 MPI process", "%  type: seqaij", f"% Size = {n} {n} ", f"% Nonzeros = {len(entries)} "],
        *[f"zzz = zeros({len(entries)},{3 + np.iscomplexobj(matrix)});", "zzz = [", *entries, "];"],
        " Mat_0x1_0 = spconvert(zzz);",
    )


def lis(matrix):
    entries, n = [f"{i} {j} {_parts(value)}" for i, j, value in _entries(matrix, 1)], matrix.shape[0]
    banner = f"%%MatrixMarket matrix coordinate {'complex' if np.iscomplexobj(matrix) else 'real'} general"
    b = matrix.diagonal()
    return _lines(banner, f"{n} {n} {len(entries)} 1 1", *entries, *_numbered(b), *_numbered(2 * b))


def cholmod(matrix):
    entries, n = [f"{i} {j} {_parts(value)}" for i, j, value in _entries(sparse.tril(matrix), 1)], matrix.shape[0]
    return _lines("% a comment", f"{n} {n} {len(entries)} -1", *entries)


def hypre(matrix, first=0, end=None, base=0):
    last = (matrix.shape[0] if end is None else end) - 1 + base
    entries = [f"{i} {j} {value!r}" for i, j, value in _entries(matrix, base) if first + base <= i <= last]
    return _lines(f"{first + base} {last} {first + base} {last}", *entries)


def hypre_vector(values, first, end, base=0):
    return _lines(f"{first + base} {end - 1 + base}", *(f"{i + base} {values[i]:.17e}" for i in range(first, end)))


def abaqus(matrix):
    """Three unknowns a node; the labels have gaps, and start with an internal node's."""
    labels = [f"{10 * (row // 3) - 1},{row % 3 + 1}" for row in range(matrix.shape[0])]
    entries = reversed(_entries(sparse.tril(matrix), 0))
    return _lines(*(f"{labels[i]}, {labels[j]}, {value:.16e}" for i, j, value in entries))


def dealii(matrix):
    return _lines(*(f"({i},{j}) {value!r}" for i, j, value in _entries(matrix, 0)))


def r_table(matrix):
    rows = [f'"{2 * k}" {i} {j} {value!r} "on node {i}"' for k, (i, j, value) in enumerate(_entries(matrix, 1), 1)]
    return _lines('"i" "j" "x" "remark"', *rows)


def pandas_table(matrix):
    entries = enumerate(_entries(matrix, 0))
    rows = [f"{k},{value!r},{j},{'fixed end' * (k % 3 == 0)},{i}" for k, (i, j, value) in entries]
    return _lines(",Value,Col,Note,Row", *rows)


def _in_lines(texts, count, indent=""):
    return [indent + "".join(texts[k : k + count]) for k in range(0, len(texts), count)]


def _fortran_numbers(values):
    return [f"{part:24.16E}" for part in np.ascontiguousarray(values).view(float)]


def harwell_boeing_with_vectors(matrix, kind="F"):
    lower, n, b = sparse.csc_array(sparse.tril(matrix)), matrix.shape[0], matrix.diagonal()

    def integers(values):
        return _in_lines([f"{value + 1:3}" for value in values], 8, " ")

    sections = [integers(lower.indptr), integers(lower.indices), _in_lines(_fortran_numbers(lower.data), 3)]
    pattern = [*integers([0, n]), *integers(range(n))] if kind == "M" else []
    sections.append([*pattern, *(line for k in (1, 2) for line in _in_lines(_fortran_numbers(k * b), 2, "  "))])
    return _lines(
        "A title".ljust(72) + "KEY",
        "".join(f"{count:14}" for count in [sum(map(len, sections)), *map(len, sections)]),
        ("CHA" if np.iscomplexobj(matrix) else "RSA").ljust(14) + "".join(f"{k:14}" for k in (n, n, lower.nnz, 0)),
        "(1X,8I3)        (1X,8I3)        (3(1P,E24.16E2))    (2X,1P2D24.16)",
        f"{kind} X{1:25}{n:14}",
        *(line for section in sections for line in section),
    )


def rutherford_boeing_vector(values):
    header = ["Loads".ljust(72) + "KEY", f"rhsrd CASE1    r{len(values):14}{1:14}{len(values):14}", "(3E24.16)"]
    return _lines(*header, *_in_lines(_fortran_numbers(values), 3))


# These hold the vector too.
SYSTEM_WRITERS = {
    "octave": octave,
    "octave dense": lambda matrix: octave(matrix, dense=True),
    "petsc ascii": petsc_ascii,
    "petsc ascii sbaij": lambda matrix: petsc_ascii(matrix, "seqsbaij"),
    "petsc matlab": petsc_matlab,
    "lis": lis,
    "harwell-boeing, full vectors": harwell_boeing_with_vectors,
    "harwell-boeing, sparse vectors": lambda matrix: harwell_boeing_with_vectors(matrix, "M"),
}
REAL_WRITERS = {"hypre": hypre, "abaqus": abaqus, "dealii": dealii, "r table": r_table, "pandas table": pandas_table}
VECTOR_WRITERS = {
    "rutherford-boeing vector": rutherford_boeing_vector,
    "hypre vector": lambda values: hypre_vector(values, 0, len(values)),
    "lis vector": lambda values: _lines(
        "%%MatrixMarket vector coordinate real general", len(values), *_numbered(values)
    ),
    "r vector": lambda values: _lines('"x"', *_numbered(values, '"{}" {}')),
}
