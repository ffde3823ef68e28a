"""From the command line's choices to a system on the ranks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcg.base.arrays import as_vector, working_type
from pcg.base.errors import InputError
from pcg.formats import read_matrix
from pcg.formats.request import Hints
from pcg.parallel.checks import checked
from pcg.parallel.comm import Comm, together
from pcg.parallel.partition import scatter
from pcg.parallel.rows import RowBlock
from pcg.problems.generators import generate, generated_rows, is_generator, is_grid
from pcg.problems.reference import is_refinable, random_solution, refined_solution
from pcg.problems.scaling import Scaling, scale
from pcg.problems.suitesparse import find_in_collection, is_collection_name
from pcg.space.operators import StoredMatrix, multiply


class VectorSource(NamedTuple):
    name: str  # for messages
    read: Callable[[int], np.ndarray]  # the whole vector, given n; called on rank 0 alone


@dataclass(frozen=True)
class Recipe:
    matrix: str = "model"
    scale: str = "none"
    seed: int = 0
    solution: str = "random"
    rhs: VectorSource | None = None
    x0: VectorSource | None = None
    hints: Hints = field(default_factory=Hints)


@dataclass
class Problem:
    """The scaled system, in local parts."""

    recipe: Recipe
    matrix: StoredMatrix
    scaling: Scaling
    b: np.ndarray
    x0: np.ndarray | None
    solution: np.ndarray | None
    refined: bool
    # Kept for the run file, unless the recipe alone can make the matrix again.
    block: RowBlock | None

    @property
    def name(self) -> str:
        return matrix_name(self.recipe.matrix)


def matrix_name(spec: str) -> str:
    return spec if is_generator(spec) else Path(spec).name.partition(".")[0] or Path(spec).name


def load_rows(recipe: Recipe, comm: Comm, most_rows: float = math.inf) -> RowBlock:
    """The matrix as the user gave it, checked. Collective."""
    if is_generator(recipe.matrix):
        _require_size(generated_rows(recipe.matrix), most_rows)
        return generate(recipe.matrix, recipe.seed, comm)
    matrix = None
    with together(comm):
        if comm.rank == 0:
            matrix = read_matrix(_locate(recipe.matrix), recipe.hints)
            _require_size(matrix.shape[0], most_rows)
    block = RowBlock.from_root(matrix, comm)
    del matrix
    return checked(block).block


def load_problem(recipe: Recipe, comm: Comm) -> Problem:
    """Collective."""
    block = load_rows(recipe, comm)
    b, x0 = _load_vector(recipe.rhs, block), _load_vector(recipe.x0, block)
    dtype = working_type(*(part.dtype for part in (block.csr, b, x0) if part is not None))
    block, scaling = scale(block.with_values(block.csr.data.astype(dtype, copy=False)), recipe.scale)
    matrix = StoredMatrix(block)

    solution, refined = None, False
    with np.errstate(over="ignore"):
        if b is None:
            solution = _known_solution(recipe, scaling, block.rows, dtype)
            b = multiply(matrix, solution)
        else:
            b = scaling.scaled_rhs(b)
        b = matrix.domain.checked(b, "the scaled right-hand side")
        x0 = None if x0 is None else matrix.domain.checked(scaling.scaled_unknowns(x0), "the scaled x0")
    if solution is not None and is_refinable(block.n, matrix.nnz):
        solution, refined = refined_solution(block, b, solution), True
    return Problem(recipe, matrix, scaling, b, x0, solution, refined, None if is_grid(recipe.matrix) else block)


def _known_solution(recipe: Recipe, scaling: Scaling, rows: range, dtype: np.dtype) -> np.ndarray:
    if recipe.solution == "ones":
        return scaling.scaled_unknowns(np.ones(len(rows), dtype))
    return random_solution(rows, recipe.seed, dtype)


def _require_size(n: int, most_rows: float) -> None:
    if n > most_rows:
        raise InputError(f"the matrix is too large: it has {n:,} rows, and this command's limit is {most_rows:,}")


def _locate(spec: str) -> Path:
    path = Path(spec).expanduser()
    # A name with a folder that exists is a mistyped path, not GROUP/NAME.
    if not path.is_file() and is_collection_name(spec) and not ("/" in spec and path.parent.is_dir()):
        return find_in_collection(spec)
    if ":" in path.name and not path.exists():
        raise InputError(
            f"{spec} is not a file or a generator; the generators are model[:N[:RHO]], poisson2d:M, "
            "poisson3d:M and diffusion3d:M"
        )
    return path


def _load_vector(source: VectorSource | None, block: RowBlock) -> np.ndarray | None:
    if source is None:
        return None
    whole = None
    with together(block.comm):
        if block.comm.rank == 0:
            whole = source.read(block.n)
            whole = as_vector(whole, source.name, block.n, working_type(whole.dtype))
    return scatter(block.comm, whole, block.starts)
