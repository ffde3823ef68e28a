"""From the command line's choices to a system on the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.arrays import as_vector, working_type
from pcg.base.errors import InputError, SingularError
from pcg.base.hashing import fingerprint
from pcg.formats import read_matrix
from pcg.formats.hypre import parts_of
from pcg.formats.request import Hints
from pcg.matrices.compact import require_metis
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, together
from pcg.parallel.domain import Domain
from pcg.parallel.partition import scatter
from pcg.preconditioners.near_null import NearNull, checked_block_size, rigid_motions
from pcg.problems.generators import GENERATORS, generate, is_generator, is_grid
from pcg.problems.reference import is_refinable, random_solution, refined_solution
from pcg.problems.scaling import scale
from pcg.problems.suitesparse import find_in_collection, is_collection_name
from pcg.space.operators import Operator, stored_operator
from pcg.space.workspace import Execution, Workspace
from pcg.systems.checks import Checked, checked
from pcg.systems.null_space import note_removed_share
from pcg.systems.reduced import ReducedSystem
from pcg.systems.reduced_vectors import ReducedVectors


class VectorSource(NamedTuple):
    name: str  # for messages
    # The whole vector, or several as rows, or the nodes, given n. Only rank 0 calls it.
    read: Callable[[int, Hints], np.ndarray]
    hints: Hints


@dataclass(frozen=True)
class Recipe:
    matrix: str = "model"
    scale: str = "none"
    seed: int = 0
    solution: str = "random"
    rhs: VectorSource | None = None
    x0: VectorSource | None = None
    hints: Hints = field(default_factory=Hints)
    null_space: VectorSource | None = None
    coordinates: VectorSource | None = None
    block_size: int | None = None
    # The matrix itself, if a program has handed it in. `matrix` is then only its name.
    entries: sparse.csr_array | None = None
    partition: str = "rows"


@dataclass
class Problem:
    """The system as it is solved and recorded. The arrays are this rank's parts."""

    name: str
    reduced: ReducedSystem
    rhs: np.ndarray
    x0: np.ndarray | None
    # The rows for the run file. None if the recipe can make them again, or if the operator is a function.
    block: RowBlock | None
    fixed_count: int
    recipe: Recipe = field(default_factory=Recipe)
    # None with a given b, and for a singular matrix whose null space is not given.
    solution: np.ndarray | None = None
    refined: bool = False
    # Turns the solved system's x into that of the system as the user gave it. Collective.
    answer: Callable[[np.ndarray], np.ndarray] = np.asarray
    near_null: NearNull = field(default_factory=NearNull)
    identity_load: float = 0.0  # see `ReducedVectors`
    # Of the inputs as they were given, by the recipe's names. They do not depend on the ranks.
    fingerprints: dict[str, int] = field(default_factory=dict)

    @property
    def matrix(self) -> Operator:
        return self.reduced.operator


def matrix_name(spec: str) -> str:
    return spec if is_generator(spec) else Path(spec).name.partition(".")[0] or Path(spec).name


def load_rows(recipe: Recipe, comm: Comm) -> RowBlock:
    """Load and check the matrix, and take out the unknowns that it fixes. Collective."""
    return _checked(recipe, _given_rows(recipe, comm)[0]).block


def load_problem(recipe: Recipe, comm: Comm, rtol: float = 0.0) -> Problem:
    """Read or generate a system, and reduce it. `rtol` is zero for a fixed number of steps. Collective."""
    block, is_single = _given_rows(recipe, comm)
    given = [_load_vectors(source, block, is_single) for source in (recipe.rhs, recipe.x0, recipe.null_space)]
    dtype = working_type(block.csr.dtype, *(vector.dtype for vectors in given for vector in vectors))
    rhs, guess, null_vectors = ([vector.astype(dtype, copy=False) for vector in vectors] for vectors in given)
    x0 = guess[0] if guess else None
    block, nodes = block.with_values(block.csr.data.astype(dtype, copy=False)), _load_nodes(recipe, block)
    fingerprints = _fingerprints(block, {"rhs": rhs, "x0": guess, "null_space": null_vectors}, nodes)
    block, fixed, sign = _checked(recipe, block)
    survey = block.survey
    block, norm, factors = scale(block, recipe.scale)
    reduced = ReducedSystem(stored_operator(block), fixed, sign * norm, factors)
    reduced = reduced.with_rows(survey.diagonal, survey.off_diagonal).with_null_space(null_vectors)
    domain, near_null, solution = reduced.domain, _near_null(recipe, nodes, reduced.domain), None

    with np.errstate(over="ignore"):
        # Exact sums give the same right-hand side on any ranks.
        work = Workspace(domain, Execution(reproducible=True))
        null_space, scaled_null_space = reduced.null_space_in(work), reduced.as_given().null_space_in(work)
        if scaled_null_space:
            scaled_null_space.require_null(reduced.operator.map)
        if rhs:
            vectors = ReducedVectors(reduced, rhs[0], x0, null_space, rtol > 0)
            note_removed_share(vectors.removed_share, rtol)
        else:
            known = _known_solution(recipe, reduced)
            vectors, solution = ReducedVectors.around_solution(reduced, known, x0, scaled_null_space, rtol > 0)
        scaled_rhs = domain.checked(vectors.rhs, "the scaled right-hand side")
        x0 = None if x0 is None else domain.checked(vectors.x0, "the scaled x0")

    refined = False
    if solution is not None and not null_vectors and is_refinable(block.n, reduced.operator.stored.nnz):
        try:
            solution, refined = refined_solution(block, scaled_rhs, solution), True
        except SingularError:
            solution = None
    name, kept = matrix_name(recipe.matrix), None if is_grid(recipe.matrix) else block
    answer = partial(vectors.answer, null_space=null_space)
    near_null = near_null._replace(null_vectors=null_vectors)
    problem = Problem(name, reduced, scaled_rhs, x0, kept, vectors.fixed_count(), recipe, solution, refined, answer)
    return replace(problem, near_null=near_null, identity_load=vectors.identity_load(), fingerprints=fingerprints)


def _given_rows(recipe: Recipe, comm: Comm) -> tuple[RowBlock, bool]:
    """Return the rows as they are given, and on rank 0 whether their file is complex in single precision."""
    with together(comm):
        # Reading the file may take long.
        if comm.rank == 0 and recipe.partition == "compact" and not is_grid(recipe.matrix):
            require_metis()
    if is_generator(recipe.matrix):
        return generate(recipe.matrix, recipe.seed, comm, recipe.partition), False
    matrix = recipe.entries
    with together(comm):
        if comm.rank == 0 and matrix is None:
            matrix = read_matrix(_locate(recipe.matrix), recipe.hints)
    block = RowBlock.from_root(matrix, comm, partition=recipe.partition)
    return block, matrix is not None and matrix.dtype == np.complex64


def _checked(recipe: Recipe, block: RowBlock) -> Checked:
    return Checked(block) if is_generator(recipe.matrix) else checked(block)


def _known_solution(recipe: Recipe, reduced: ReducedSystem) -> np.ndarray:
    rows, dtype = reduced.domain.rows, reduced.domain.dtype
    if recipe.solution == "ones":
        return reduced.scaled_unknowns(np.ones(len(rows), dtype))
    return random_solution(rows, recipe.seed, dtype)


def _locate(spec: str) -> Path:
    path = Path(spec).expanduser()
    # A name with a folder that exists is a mistyped path, not GROUP/NAME.
    is_mistyped = "/" in spec and path.parent.is_dir()
    if not path.is_file() and is_collection_name(spec) and not is_mistyped and not parts_of(path):
        return find_in_collection(spec)
    if ":" in path.name and not path.exists():
        raise InputError(f"{spec} is not a file or a generator; the generators are {GENERATORS}")
    return path


def _load_nodes(recipe: Recipe, block: RowBlock) -> np.ndarray | None:
    with together(block.comm):
        source = recipe.coordinates if block.comm.rank == 0 else None
        return source.read(block.n, source.hints) if source else None


def _near_null(recipe: Recipe, nodes: np.ndarray | None, domain: Domain) -> NearNull:
    block_size = checked_block_size(recipe.block_size, domain)
    return rigid_motions(nodes, block_size, domain) if recipe.coordinates else NearNull(block_size)


def _fingerprints(block: RowBlock, vectors: dict[str, list[np.ndarray]], nodes: np.ndarray | None) -> dict[str, int]:
    order = [block.renumbering.numbers.astype(np.int64)] if block.renumbering else []
    parts = {"matrix": block.survey.fingerprint}
    parts["coordinates"] = 0 if nodes is None else fingerprint(nodes.astype(complex))
    for name, arrays in {**vectors, "the order of the rows": order}.items():
        parts[name] = sum(fingerprint(each, index * block.n + block.rows.start) for index, each in enumerate(arrays))
    return {name: block.comm.allreduce(part) % 2**64 for name, part in parts.items()}


def _load_vectors(source: VectorSource | None, block: RowBlock, beside_single: bool) -> list[np.ndarray]:
    if source is None:
        return []
    comm, vectors = block.comm, []
    with together(comm):
        if comm.rank == 0:
            rows = np.atleast_2d(source.read(block.n, replace(source.hints, beside_single=beside_single)))
            vectors = [as_vector(row, source.name, block.n, working_type(rows.dtype)) for row in rows]
    count = comm.bcast(len(vectors))
    return [scatter(comm, vectors[index] if vectors else None, block.starts) for index in range(count)]
