"""From the command line's choices to a system on the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pcg.base.arrays import working_type
from pcg.base.errors import InputError, SingularError
from pcg.base.words import counted
from pcg.files.problems.generators import is_generator, is_grid
from pcg.files.problems.inputs import fingerprints_of, given_matrix, given_nodes, given_vectors
from pcg.files.problems.loads import Load, Loads
from pcg.files.problems.recipe import Recipe
from pcg.files.problems.reference import is_refinable, random_solution, refined_solution
from pcg.files.problems.scaling import scale
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm
from pcg.parallel.domain import Domain
from pcg.preconditioners.near_null import NearNull, checked_block_size, rigid_motions
from pcg.solving.systems.checks import Checked, checked
from pcg.solving.systems.null_space import note_removed_share
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.systems.reduced_vectors import ReducedVectors
from pcg.solving.systems.row_scales import find_row_scales
from pcg.space.operators import Operator, stored_operator
from pcg.space.workspace import Execution, Workspace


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
    # All right-hand sides, if there are several. The fields above are then those of the first.
    loads: Loads | None = None

    @property
    def matrix(self) -> Operator:
        return self.reduced.operator

    def with_load(self, load: Load) -> "Problem":
        """Return the problem that has only that one of the `loads`."""
        return replace(self, loads=None, **load._asdict())


def matrix_name(spec: str) -> str:
    return spec if is_generator(spec) else Path(spec).name.partition(".")[0] or Path(spec).name


def load_rows(recipe: Recipe, comm: Comm) -> RowBlock:
    """Load and check the matrix, and take out the unknowns that it fixes. Collective."""
    return _checked(recipe, given_matrix(recipe, comm).block).block


def load_problem(recipe: Recipe, comm: Comm, rtol: float = 0.0) -> Problem:
    """Read or generate a system, and reduce it. `rtol` is zero for a fixed number of steps. Collective."""
    matrix = given_matrix(recipe, comm)
    sources = recipe.rhs, recipe.x0, recipe.null_space
    block, given = matrix.block, [given_vectors(source, matrix, recipe.parallel_read) for source in sources]
    recipe = replace(recipe, parallel_read=recipe.parallel_read or matrix.is_read_in_parallel)
    del matrix
    dtype = working_type(block.csr.dtype, *(vector.dtype for vectors in given for vector in vectors))
    rhs, guess, null_vectors = ([vector.astype(dtype, copy=False) for vector in vectors] for vectors in given)
    if guess and len(guess) != max(len(rhs), 1):
        raise InputError(f"--x0 has {counted(len(guess), 'column')}, for {counted(len(rhs) or 1, 'right-hand side')}")
    x0 = guess[0] if guess else None
    block, nodes = block.with_values(block.csr.data.astype(dtype, copy=False)), given_nodes(recipe.coordinates, block)
    fingerprints = fingerprints_of(block, {"rhs": rhs, "x0": guess, "null_space": null_vectors}, nodes)
    block, fixed, sign, _ = _checked(recipe, block)
    survey, scales = block.survey, find_row_scales(block)
    block, norm, factors = scale(block, recipe.scale)
    reduced = ReducedSystem(stored_operator(block), fixed, sign * norm, factors)
    reduced = reduced.with_rows(survey.diagonal, survey.off_diagonal, scales).with_null_space(null_vectors)
    domain, near_null, solution = reduced.domain, _near_null(recipe, nodes, reduced.domain), None

    with np.errstate(over="ignore"):
        # Exact sums give the same right-hand side on any ranks.
        work = Workspace(domain, Execution(reproducible=True))
        null_space, scaled_null_space = reduced.null_space_in(work), reduced.as_given().null_space_in(work)
        if scaled_null_space:
            scaled_null_space.require_null(reduced.operator.map)
        loads = Loads(reduced, null_space, rhs, guess, rtol > 0)
        if rhs:
            vectors = loads.vectors(0)
            shares = [vectors.removed_share, *(loads.vectors(number).removed_share for number in range(1, len(rhs)))]
            note_removed_share(max(shares), rtol)
        else:
            known = _known_solution(recipe, reduced)
            vectors, solution = ReducedVectors.around_solution(reduced, known, x0, scaled_null_space, rtol > 0)
        scaled_rhs, x0, answer, identity_load = Load.of(vectors, reduced, null_space)

    refined = False
    if solution is not None and not null_vectors and is_refinable(block.n, reduced.operator.stored.nnz):
        try:
            solution, refined = refined_solution(block, scaled_rhs, solution), True
        except SingularError:
            solution = None
    name, kept = matrix_name(recipe.matrix), None if is_grid(recipe.matrix) else block
    near_null = near_null._replace(null_vectors=null_vectors)
    problem = Problem(name, reduced, scaled_rhs, x0, kept, vectors.fixed_count(), recipe, solution, refined, answer)
    return replace(
        problem,
        near_null=near_null,
        identity_load=identity_load,
        fingerprints=fingerprints,
        loads=loads if len(loads) > 1 else None,
    )


def _checked(recipe: Recipe, block: RowBlock) -> Checked:
    return Checked(block) if is_generator(recipe.matrix) else checked(block)


def _known_solution(recipe: Recipe, reduced: ReducedSystem) -> np.ndarray:
    rows, dtype = reduced.domain.rows, reduced.domain.dtype
    if recipe.solution == "ones":
        return reduced.scaled_unknowns(np.ones(len(rows), dtype))
    return random_solution(rows, recipe.seed, dtype)


def _near_null(recipe: Recipe, nodes: np.ndarray | None, domain: Domain) -> NearNull:
    block_size = checked_block_size(recipe.block_size, domain)
    return rigid_motions(nodes, block_size, domain) if recipe.coordinates else NearNull(block_size)
