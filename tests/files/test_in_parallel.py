"""Files of which each rank reads a share give what the serial readers give: the same bits, or the same message."""

import os
import warnings
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
from processes import execute, python_on
from sample_systems import distance, laplacian, normal
from scipy import sparse
from scipy.sparse.linalg import spsolve
from stopped_runs import assert_same_run, stopped
from support import assert_refused, joined, on_ranks, random_spd, random_starts, run, shared
from writers import WRITERS, petsc, triplets

from pcg import InputError
from pcg.base.arrays import as_csr
from pcg.base.resources import MemoryLimit
from pcg.files.formats import in_parallel, read_columns, read_matrix
from pcg.files.formats.request import Hints

N = 12
DAMAGE = b"x|4,5|1,250|0|99|-1|1.5|1e400|nan|3.0D+01|2+1j|\xc3\xa9|% a, b|7 7|\r|\n|\n\n|\n1 1 1\n".split(b"|")


def market(kind, size, lines):
    return f"%%MatrixMarket matrix {kind}\n% a comment\n{size}\n".encode() + lines


def hypre_parts(matrix, cuts):
    lines, parts = triplets(matrix, 0).splitlines(keepends=True), {}
    for part, (low, high) in enumerate(pairwise(cuts)):
        head = f"{low} {high - 1} {low} {high - 1}\n".encode()
        parts[f"A.{part:05}"] = b"".join([head, *lines[matrix.indptr[low] : matrix.indptr[high]]])
    return parts


def matrix_files():
    """Each is a few files by their names. The one that is read is called A."""
    matrix, complex_matrix = random_spd(N, 0, 0.3), random_spd(N, 1, 0.3, complex)
    entries = sparse.coo_array(matrix)
    # Repeated entries add up, in an order that shows in the last bit.
    thirds = b"".join(triplets(share * matrix) for share in (0.1, 0.6, 0.3))
    mixed = sparse.coo_array(sparse.tril(matrix) + sparse.triu(matrix, 5))
    whole = [
        *(WRITERS[name](matrix) for name in ("coordinate", "coordinate, one triangle")),
        *(WRITERS[name](complex_matrix) for name in ("coordinate", "coordinate, one triangle")),
        *(WRITERS[name](matrix) for name in ("petsc", "petsc 64 with a vector", "petsc sbaij")),
        petsc(complex_matrix.astype(np.complex64)),
        market("coordinate real general", f"{N} {N} {3 * entries.nnz}", thirds),
        market("coordinate real symmetric", f"{N} {N} {mixed.nnz}", triplets(mixed).replace(b"\n", b"\r\n")),
        market("coordinate real general", f"{N} {N} {entries.nnz}", triplets(matrix).replace(b".", b",")),
        market("coordinate integer general", f"{N} {N} {entries.nnz}", triplets(matrix.sign())),
    ]
    parts = hypre_parts(matrix, [0, 5, 5, 9, N]), hypre_parts(sparse.csr_array(sparse.triu(matrix)), [0, N])
    return [*({"A": data} for data in whole), *parts]


def vector_files():
    values = [repr(float(value)) for value in normal(N)]
    listed, numbered = "\n".join(values).encode(), [f"{row} {value}\n" for row, value in enumerate(values)]
    pairs = "".join(f"{row + 1} {value}\n" for row, value in enumerate(values)).encode()
    return [
        {"A": market("array real general", f"{N} 1", listed)},
        {"A": market("array real general", f"1 {N}", listed + b"\n")},
        {"A": market("coordinate real general", f"{N} 1 {N}", triplets(normal(N)[:, None]))},
        {"A": b"%%MatrixMarket vector coordinate real general\n" + f"{N} {N}\n".encode() + pairs},
        {"A": WRITERS["petsc 64 with a vector"](random_spd(N, 0))},
        {"A.00000": "".join(["0 6\n", *numbered[:7]]).encode(), "A.00001": "".join(["7 11\n", *numbered[7:]]).encode()},
    ]


def damaged(files, rng):
    files = dict(files)
    for _ in range(rng.integers(1, 4)):
        name = rng.choice(list(files))
        data, kind = files[name], rng.integers(8)
        place = rng.integers(len(data) + 1)
        if kind == 0:
            files[name] = data[:place]
        elif kind == 1 and len(files) > 1:
            del files[name]
        elif b"\0" in data:
            files[name] = data[:place] + bytes([rng.integers(256)]) + data[place + 1 :]
        else:
            start = max(data.rfind(b" ", 0, place), data.rfind(b"\n", 0, place)) + 1
            end = min(at for at in (data.find(b" ", place), data.find(b"\n", place), len(data)) if at >= 0)
            files[name] = data[:start] + DAMAGE[rng.integers(len(DAMAGE))] + data[end:]
    return files


def outcome(read):
    try:
        with warnings.catch_warnings(action="ignore"):
            return read()
    except InputError as error:
        return str(error)


def as_bits(array):
    parts = (array.indptr.tolist(), array.indices.tolist(), array.data) if sparse.issparse(array) else (array,)
    return [*parts[:-1], (parts[-1] + 0.0).tobytes()]


def compare(comm, path, is_vector, rng):
    """Returns what both readers gave, or None if the file is not for the parallel one."""

    def serial():
        if not is_vector:
            return as_bits(as_csr(read_matrix(path)))
        vector = read_columns(path, N)[0]
        return as_bits(vector.astype(np.result_type(vector, float)))

    def parallel():
        if is_vector:
            part = in_parallel.read_part(path, Hints(), random_starts(N, comm, rng), comm)
            return None if part is None else as_bits(joined(comm, part))
        read = in_parallel.read_rows(path, Hints(), comm)
        return read and as_bits(sparse.csr_array(sparse.vstack(comm.allgather(read[0].csr), format="csr")))

    with (
        mock.patch("pcg.files.formats.shares.CHUNK_BYTES", int(rng.choice([30, 200, 10**6]))),
        np.errstate(all="ignore"),
    ):
        found = outcome(parallel)
        assert found is None or found == outcome(serial), (path, found, outcome(serial))
    return found


@on_ranks(1, slow=3)
def test_whole_and_damaged_files_give_the_serial_result(comm):
    rng, messages, count = np.random.default_rng(0), set(), int(os.environ.get("PCG_TEST_DAMAGES", 12))
    for is_vector, sources in ((False, matrix_files()), (True, vector_files())):
        for number, files in enumerate(sources):
            for turn in range(count + 1):
                folder, written = Path(f"{is_vector}-{number}-{turn}"), damaged(files, rng) if turn else files
                if comm.rank == 0:
                    folder.mkdir()
                    for name, data in written.items():
                        (folder / name).write_bytes(data)
                comm.Barrier()
                found = compare(comm, folder / "A", is_vector, rng)
                assert turn or isinstance(found, list), (number, found)
                if isinstance(found, str):
                    messages.add(found)
    for kind in ("is not a number", "out of range", "truncated", "are expected", "decimal", "a part of hypre's"):
        assert any(kind in message for message in messages), kind


@on_ranks(3)
def test_the_sample_files_do_too(comm):
    rng = np.random.default_rng(0)
    paths = [path for kind in ("same", "refuse", "public", "exports") for path in shared(f"inputs/{kind}").iterdir()]
    assert sum(compare(comm, path, False, rng) is not None for path in sorted(paths)) > 25


def write_system():
    scipy.io.mmwrite("A.mtx", laplacian(20), symmetry="symmetric")
    scipy.io.mmwrite("b.mtx", normal(400)[:, None])
    return "--matrix", "A.mtx", "--rhs", "b.mtx", "--variants", "gvcg", "--precond", "amg", "--reproducible"


def test_the_run_command_solves_and_resumes_the_same_system():
    flags = write_system()
    run(*flags, "--out", "serial.h5", "--save-solution", "x.npy")
    assert distance(np.load("x.npy"), spsolve(laplacian(20), normal(400))) < 1e-7
    assert stopped(3, *flags, "--parallel-read", "--out", "stopped.h5", ranks=3).stderr == ""
    assert run("--resume", "stopped.h5", "--out", "parallel.h5", ranks=2).returncode == 0
    assert_same_run("parallel.h5", "serial.h5")


def test_what_cannot_be_shared_is_read_by_one_rank_with_a_note():
    flags = write_system()
    sparse.save_npz("A.npz", laplacian(20))
    np.savetxt("b.txt", normal(400))
    finished = run(*flags, "--matrix", "A.npz", "--rhs", "b.txt", "--parallel-read", ranks=2)
    assert finished.returncode == 0 and finished.stderr.count("A.npz is read by one rank") == 1
    finished = run(*flags, "--parallel-read", "--partition", "compact", ranks=2)
    assert finished.returncode == 0 and finished.stderr.count("its rows stay in their order") == 1
    assert_refused(run("--matrix", "missing.mtx", "--parallel-read", ranks=2), "no such file")


@on_ranks(1, 3)
def test_a_file_that_is_too_large_for_one_rank_is_shared(comm):
    from pcg.files.problems.problem import load_rows
    from pcg.files.problems.recipe import Recipe
    from pcg.parallel.comm import private_comm

    if comm.rank == 0:
        write_system()
        sparse.save_npz("A.npz", laplacian(20), compressed=False)
    comm.Barrier()
    with mock.patch("pcg.files.formats.archives.memory_limit", return_value=9000):
        if comm.size > 1:
            block = load_rows(Recipe("A.mtx"), private_comm(comm))
            assert not (sparse.vstack(comm.allgather(block.csr)) != laplacian(20)).nnz
            assert block.csr.nnz == pytest.approx(laplacian(20).nnz / 3, rel=0.02)
        with pytest.raises(InputError, match=r"too large to read; several ranks can each read a share"):
            load_rows(Recipe("A.npz" if comm.size > 1 else "A.mtx"), private_comm(comm))


@pytest.mark.slow
def test_under_a_real_memory_limit_one_rank_refuses_what_four_solve():
    flags = write_system()
    header, _, entries = Path("A.mtx").read_bytes().partition(b"400 400 1160\n")
    # Blanks make the file large, and leave it quick to solve.
    with Path("A.mtx").open("wb") as file:
        file.write(header + b"400 400 1160\n")
        file.writelines(b" " * 600_000 + line for line in entries.splitlines(keepends=True))
    one, four = (python_on(ranks, "-m", "pcg.drivers.run", *flags, "--save-solution", "x.npy") for ranks in (1, 4))
    assert_refused(execute(["prlimit", "--as=2000000000", *one]), "too large")
    assert execute(["prlimit", "--as=2000000000", *four]).returncode == 0
    Path("A.mtx").unlink()
    assert distance(np.load("x.npy"), spsolve(laplacian(20), normal(400))) < 1e-7


@on_ranks(2)
def test_a_file_that_does_not_fit_all_ranks_is_refused_before_it_is_read(comm):
    if comm.rank == 0:
        write_system()
    comm.Barrier()
    limits = [MemoryLimit(10_000, "ulimit -v", None)]
    refusal = pytest.raises(InputError, match=r"A\.mtx: its entries need 2\d(\.\d)? kB .* use more ranks")
    with mock.patch("pcg.parallel.memory.memory_limits", return_value=limits), refusal:
        in_parallel.read_rows(Path("A.mtx"), Hints(), comm)


@on_ranks(3)
def test_megabytes_of_comments(comm):
    matrix = random_spd(N, 0, 0.3)
    if comm.rank == 0:
        comments = "% a line of the mesh generator's log\n" * 70_000
        Path("A").write_bytes(market("coordinate real general", f"{comments}{N} {N} {matrix.nnz}", triplets(matrix)))
    comm.Barrier()
    rows = in_parallel.read_rows(Path("A"), Hints(), comm)[0].csr
    assert np.array_equal(joined(comm, rows.toarray()), matrix.toarray())
