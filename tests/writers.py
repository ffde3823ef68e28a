"""A matrix in every format that pcg reads, written by other people's code where there is any."""

import bz2
import gzip
import io
import lzma
import tarfile

import exports
import h5py
import numpy as np
import scipy.io
from scipy import sparse


def _saved(save):
    def write(matrix):
        stream = io.BytesIO()
        save(stream, matrix)
        return stream.getvalue()

    return write


def _fields(value):
    return [f"{part:.16E}" for part in ([value.real, value.imag] if np.iscomplexobj(value) else [value])]


def triplets(matrix, base=1, separator=" "):
    entries = sparse.coo_array(matrix)
    rows = zip(entries.row + base, entries.col + base, entries.data, strict=True)
    return "".join(separator.join([str(i), str(j), *_fields(value)]) + "\n" for i, j, value in rows).encode()


def harwell_boeing(matrix, rutherford=False):
    lower = sparse.csc_array(sparse.tril(matrix))
    values = [text.rjust(24) for value in lower.data for text in _fields(value)]
    # Fields of width 2 touch, as they do in the collection's files.
    sections = [([f"{k + 1:4}" for k in lower.indptr], 20), ([f"{k + 1:2}" for k in lower.indices], 40), (values, 3)]
    lines = [["".join(texts[k : k + count]) for k in range(0, len(texts), count)] for texts, count in sections]
    cards = [sum(map(len, lines)), *map(len, lines), *([] if rutherford else [0])]
    kind = "CHA" if np.iscomplexobj(matrix) else "RSA"
    header = [
        "A title".ljust(72) + "KEY",
        "".join(f"{count:14}" for count in cards),
        (kind.lower() if rutherford else kind).ljust(14) + "".join(f"{k:14}" for k in (*matrix.shape, lower.nnz, 0)),
        "(20I4)".ljust(16) + "(40I2)".ljust(16) + "(1P,3D24.16)",
    ]
    return "\n".join([*header, *(line for section in lines for line in section), ""]).encode()


def petsc(matrix, index=">i4", with_vector=False):
    csr, n = sparse.csr_array(matrix), matrix.shape[0]
    scalar = csr.dtype.newbyteorder(">")
    parts = [np.r_[1211216, n, n, csr.nnz, np.diff(csr.indptr), csr.indices].astype(index), csr.data.astype(scalar)]
    if with_vector:
        parts += [np.array([1211214, n], index), np.arange(n).astype(scalar)]
    return b"".join(part.tobytes() for part in parts)


def matlab_73(matrix):
    def stored(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag") if np.iscomplexobj(values) else values

    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        if sparse.issparse(matrix):
            csc, item = sparse.csc_array(matrix), file.create_group("Problem/A")
            item["data"], item["ir"], item["jc"] = stored(csc.data), csc.indices.astype("u8"), csc.indptr.astype("u8")
            item.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        else:
            item = file.create_dataset("K", data=stored(matrix.T), compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + stream.getvalue()[128:]


def tarred(files):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def _market(matrix, symmetry="general"):
    symmetry = "hermitian" if symmetry != "general" and np.iscomplexobj(matrix) else symmetry
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, matrix, precision=17, symmetry=symmetry)
    return stream.getvalue()


TEXT_WRITERS = {
    "coordinate": _market,
    "coordinate, one triangle": lambda matrix: _market(matrix, "symmetric"),
    "array": lambda matrix: _market(matrix.toarray()),
    "array, one triangle": lambda matrix: _market(matrix.toarray(), "symmetric"),
    "triplets": triplets,
    "upper triplets from 0": lambda matrix: b"row;column;value\n" + triplets(sparse.triu(matrix), 0, ";"),
    "table": _saved(lambda stream, matrix: np.savetxt(stream, matrix.toarray(), header="Stiffness")),
}
WRITERS = {
    **TEXT_WRITERS,
    "csv": lambda matrix: b"Beam model 2\ni,j,value\n" + triplets(matrix, separator=","),
    "csv table": _saved(lambda stream, matrix: np.savetxt(stream, matrix.toarray(), delimiter=",")),
    "harwell-boeing": harwell_boeing,
    "rutherford-boeing": lambda matrix: harwell_boeing(matrix, rutherford=True),
    "mat": _saved(lambda stream, matrix: scipy.io.savemat(stream, {"K": matrix, "n": 3.0, "title": "beam"})),
    "mat 4": _saved(lambda stream, matrix: scipy.io.savemat(stream, {"K": matrix.toarray()}, format="4")),
    "mat Problem": _saved(
        lambda stream, matrix: scipy.io.savemat(
            stream, {"Problem": {"A": matrix, "Z": 0 * matrix}}, do_compression=True
        )
    ),
    "mat 7.3": matlab_73,
    "mat 7.3 dense": lambda matrix: matlab_73(matrix.toarray()),
    **{
        f"npz {kind}": _saved(lambda s, m, kind=kind: sparse.save_npz(s, m.asformat(kind)))
        for kind in ("csc", "coo", "dia")
    },
    "npz dense": _saved(lambda stream, matrix: np.savez(stream, A=matrix.toarray(), b=matrix.diagonal())),
    "npy": _saved(lambda stream, matrix: np.save(stream, np.asfortranarray(matrix.toarray()))),
    "petsc": petsc,
    "petsc 64 with a vector": lambda matrix: petsc(matrix, ">i8", with_vector=True),
    "petsc sbaij": lambda matrix: petsc(sparse.triu(matrix)),
    "cholmod": exports.cholmod,
    **exports.SYSTEM_WRITERS,
}
WRAPPERS = [
    bytes,
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: tarred({"m/m_b.mtx": b"1", "m/m.mtx": data}),
]
