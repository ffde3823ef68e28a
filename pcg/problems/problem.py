"""From the command line's choices to a system on the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcg.base.arrays import as_vector, working_type
from pcg.base.errors import InputError, SingularError
from pcg.formats import read_matrix
from pcg.formats.hypre import parts_of
from pcg.formats.request import Hints
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm, together
from pcg.parallel.domain import Domain
from pcg.parallel.partition import scatter
from pcg.preconditioners.near_null import NearNull, checked_block_size, rigid_motions
from pcg.problems.generators import generate, is_generator, is_grid
from pcg.problems.reference import is_refinable, random_solution, refined_solution
from pcg.problems.scaling import Scaling, scale
from pcg.problems.suitesparse import find_in_collection, is_collection_name
from pcg.problems.transformation import Transformation
from pcg.space.operators import Operator, multiply, stored_operator
from pcg.systems.checks import Checked, checked
from pcg.systems.fixed_unknowns import FixedUnknowns, Substitution
from pcg.systems.null_space import require_null_space, without_null_space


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


@dataclass
class Problem:
    """The system as it is solved, in local parts."""

    recipe: Recipe
    matrix: Operator
    transformation: Transformation
    rhs: np.ndarray
    x0: np.ndarray | None
    # None with a given b, and for a singular matrix whose null space is not given.
    solution: np.ndarray | None
    refined: bool
    # Of the given b's norm, in the null space.
    removed_share: float
    # Kept for the run file, unless the recipe alone can make the matrix again.
    block: RowBlock | None
    modes: NearNull

    @property
    def name(self) -> str:
        return matrix_name(self.recipe.matrix)


def matrix_name(spec: str) -> str:
    return spec if is_generator(spec) else Path(spec).name.partition(".")[0] or Path(spec).name


def load_rows(recipe: Recipe, comm: Comm) -> RowBlock:
    """The matrix, checked, and without the unknowns that it fixes. Collective."""
    return _checked(recipe, _given_rows(recipe, comm)[0]).block


def load_problem(recipe: Recipe, comm: Comm) -> Problem:
    """Collective."""
    block, is_single = _given_rows(recipe, comm)
    given = [_load_vectors(source, block, is_single) for source in (recipe.rhs, recipe.x0, recipe.null_space)]
    dtype = working_type(block.csr.dtype, *(vector.dtype for vectors in given for vector in vectors))
    rhs, guess, null_vectors = ([vector.astype(dtype, copy=False) for vector in vectors] for vectors in given)
    x0 = guess[0] if guess else None
    block, fixed = _checked(recipe, block.with_values(block.csr.data.astype(dtype, copy=False)))
    block, scaling = scale(block, recipe.scale)
    matrix = stored_operator(block)
    domain = matrix.domain
    modes = _load_modes(recipe, domain, scaling, fixed)
    if fixed:
        null_vectors = [np.where(fixed.mask, 0, vector) for vector in null_vectors]

    solution, removed_share = None, 0.0
    with np.errstate(over="ignore"):
        if rhs:
            substitution = Substitution(fixed, rhs[0], x0) if fixed else None
        else:
            solution = _known_solution(recipe, scaling, block.rows, dtype)
            substitution, solution = _fixed_by(solution, fixed, scaling, x0) if fixed else (None, solution)
        transformation = Transformation(domain, substitution, null_vectors, scaling)
        require_null_space(matrix, transformation.scaled_null_vectors())
        if solution is None:
            b, removed_share = transformation.rhs(rhs[0])
        else:
            solution, _ = without_null_space(domain, transformation.scaled_null_vectors(), solution)
            b = multiply(matrix, solution)
        b = domain.checked(b, "the scaled right-hand side")
        x0 = None if x0 is None else domain.checked(transformation.guess(x0), "the scaled x0")

    refined = False
    if solution is not None and not null_vectors and is_refinable(block.n, matrix.stored.nnz):
        try:
            solution, refined = refined_solution(block, b, solution), True
        except SingularError:
            solution = None
    kept = None if is_grid(recipe.matrix) else block
    return Problem(recipe, matrix, transformation, b, x0, solution, refined, removed_share, kept, modes)


def _given_rows(recipe: Recipe, comm: Comm) -> tuple[RowBlock, bool]:
    """And, on rank 0, whether their file is complex in single precision."""
    if is_generator(recipe.matrix):
        return generate(recipe.matrix, recipe.seed, comm), False
    matrix = None
    with together(comm):
        if comm.rank == 0:
            matrix = read_matrix(_locate(recipe.matrix), recipe.hints)
    return RowBlock.from_root(matrix, comm), matrix is not None and matrix.dtype == np.complex64


def _checked(recipe: Recipe, block: RowBlock) -> Checked:
    return Checked(block) if is_generator(recipe.matrix) else checked(block)


def _fixed_by(
    solution: np.ndarray, fixed: FixedUnknowns, scaling: Scaling, x0: np.ndarray | None
) -> tuple[Substitution, np.ndarray]:
    """The fixed unknowns get this solution's values. Returns it as the remaining system knows it."""
    x = scaling.original_unknowns(solution)
    # Only the fixed rows of this b are used.
    substitution = Substitution(fixed, fixed.given_product(x, np.zeros_like(x)), x0)
    return substitution, scaling.scaled_unknowns(substitution.remaining(x))


def _known_solution(recipe: Recipe, scaling: Scaling, rows: range, dtype: np.dtype) -> np.ndarray:
    if recipe.solution == "ones":
        return scaling.scaled_unknowns(np.ones(len(rows), dtype))
    return random_solution(rows, recipe.seed, dtype)


def _locate(spec: str) -> Path:
    path = Path(spec).expanduser()
    # A name with a folder that exists is a mistyped path, not GROUP/NAME.
    is_mistyped = "/" in spec and path.parent.is_dir()
    if not path.is_file() and is_collection_name(spec) and not is_mistyped and not parts_of(path):
        return find_in_collection(spec)
    if ":" in path.name and not path.exists():
        raise InputError(
            f"{spec} is not a file or a generator; the generators are model[:N[:RHO]], poisson2d:M, "
            "poisson3d:M and diffusion3d:M"
        )
    return path


def _load_modes(recipe: Recipe, domain: Domain, scaling: Scaling, fixed: FixedUnknowns | None) -> NearNull:
    modes, nodes = NearNull(checked_block_size(recipe.block_size, domain)), None
    if recipe.coordinates:
        with together(domain.comm):
            if domain.comm.rank == 0:
                nodes = recipe.coordinates.read(domain.n, recipe.coordinates.hints)
        modes = rigid_motions(nodes, modes.block_size, domain)
    # No mode moves a fixed unknown.
    return modes._replace(factors=np.where(fixed.mask, np.inf, scaling.factors) if fixed else scaling.factors)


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
