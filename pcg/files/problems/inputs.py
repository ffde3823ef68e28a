"""Bringing a recipe's matrix and vectors onto the ranks, as the user gave them."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcg.base.arrays import as_vector, working_type
from pcg.base.errors import InputError, TooLargeError, note
from pcg.base.hashing import fingerprint
from pcg.files.formats import in_parallel, read_matrix
from pcg.files.formats.hypre import parts_of
from pcg.files.problems.generators import GENERATORS, generate, is_generator, is_grid
from pcg.files.problems.recipe import Recipe, VectorSource
from pcg.files.problems.suitesparse import find_in_collection, is_collection_name
from pcg.matrices.compact import require_metis
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, together
from pcg.parallel.partition import scatter


class GivenMatrix(NamedTuple):
    block: RowBlock
    # Whether its file is complex in single precision, so that the vectors' files may be too.
    is_single: bool = False
    is_read_in_parallel: bool = False


def given_matrix(recipe: Recipe, comm: Comm) -> GivenMatrix:
    """Generate or read the matrix. A file that is too large for rank 0 is read in parallel. Collective."""
    with together(comm):
        # Reading the file may take long.
        if comm.rank == 0 and recipe.partition == "compact" and not (is_grid(recipe.matrix) or recipe.parallel_read):
            require_metis()
    if is_generator(recipe.matrix):
        return GivenMatrix(generate(recipe.matrix, recipe.seed, comm, recipe.partition))
    if recipe.entries is not None:
        return GivenMatrix(RowBlock.from_root(recipe.entries, comm, partition=recipe.partition))
    with together(comm):
        path = _locate(recipe.matrix) if comm.rank == 0 else Path()
    path = comm.bcast(path)
    if recipe.parallel_read:
        if given := _read_in_parallel(path, recipe, comm):
            return given
        note(f"{path} is read by one rank, since only {in_parallel.FORMATS} can be read in parallel")
    try:
        with together(comm):
            matrix = read_matrix(path, recipe.hints) if comm.rank == 0 else None
    except TooLargeError as error:
        refusal = str(error)
    else:
        is_single = comm.bcast(matrix is not None and matrix.dtype == np.complex64)
        return GivenMatrix(RowBlock.from_root(matrix, comm, partition=recipe.partition), is_single)
    if comm.size > 1 and (given := _read_in_parallel(path, recipe, comm)):
        return given
    raise InputError(f"{refusal}; several ranks can each read a share of {in_parallel.FORMATS}")


def _read_in_parallel(path: Path, recipe: Recipe, comm: Comm) -> GivenMatrix | None:
    if not (read := in_parallel.read_rows(path, recipe.hints, comm)):
        return None
    if recipe.partition == "compact":
        note(f"{path} is read in parallel, so its rows stay in their order; a compact partition needs it on one rank")
    return GivenMatrix(*read, is_read_in_parallel=True)


def _locate(spec: str) -> Path:
    path = Path(spec).expanduser()
    # A name with a folder that exists is a mistyped path, not GROUP/NAME.
    is_mistyped = "/" in spec and path.parent.is_dir()
    if not path.is_file() and is_collection_name(spec) and not is_mistyped and not parts_of(path):
        return find_in_collection(spec)
    if ":" in path.name and not path.exists():
        raise InputError(f"{spec} is not a file or a generator; the generators are {GENERATORS}")
    return path


def given_vectors(source: VectorSource | None, matrix: GivenMatrix, parallel_read: bool) -> list[np.ndarray]:
    """Read this rank's part of each of a file's vectors. Collective."""
    if source is None:
        return []
    block, comm = matrix.block, matrix.block.comm
    source = source._replace(hints=replace(source.hints, beside_single=matrix.is_single))
    if (parallel_read or matrix.is_read_in_parallel) and (parts := _vector_in_parallel(source, block)):
        return parts
    vectors = []
    try:
        with together(comm):
            if comm.rank == 0:
                rows = np.atleast_2d(source.read(block.n, source.hints))
                names = [f"column {number + 1} of " * (len(rows) > 1) + source.name for number in range(len(rows))]
                vectors = [
                    as_vector(*each, block.n, working_type(rows.dtype)) for each in zip(rows, names, strict=True)
                ]
    except TooLargeError:
        if comm.size > 1 and (parts := _vector_in_parallel(source, block)):
            return parts
        raise
    count = comm.bcast(len(vectors))
    return [scatter(comm, vectors[index] if vectors else None, block.starts) for index in range(count)]


def _vector_in_parallel(source: VectorSource, block: RowBlock) -> list[np.ndarray]:
    part = in_parallel.read_part(source.path, source.hints, block.starts, block.comm) if source.path else None
    if part is None:
        return []
    with together(block.comm):
        return [as_vector(part, source.name, len(part), part.dtype)]


def given_nodes(source: VectorSource | None, block: RowBlock) -> np.ndarray | None:
    """Read the coordinates, on rank 0 alone. Collective."""
    with together(block.comm):
        return source.read(block.n, source.hints) if source and block.comm.rank == 0 else None


def fingerprints_of(block: RowBlock, vectors: dict[str, list[np.ndarray]], nodes: np.ndarray | None) -> dict[str, int]:
    """Hash the inputs, by these names and three more. The hashes do not depend on the ranks. Collective."""
    order = [block.renumbering.numbers.astype(np.int64)] if block.renumbering else []
    parts = {"matrix": block.survey.fingerprint}
    parts["coordinates"] = 0 if nodes is None else fingerprint(nodes.astype(complex))
    for name, arrays in {**vectors, "the order of the rows": order}.items():
        parts[name] = sum(fingerprint(each, index * block.n + block.rows.start) for index, each in enumerate(arrays))
    return {name: block.comm.allreduce(part) % 2**64 for name, part in parts.items()}
