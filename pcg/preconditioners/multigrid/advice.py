"""The notes that tell a user what would make multigrid faster."""

from pcg.base.errors import note
from pcg.preconditioners.base import SetUpOptions
from pcg.preconditioners.multigrid.summary import Summary
from pcg.preconditioners.near_null import NearNull, has_near_null_constant
from pcg.preconditioners.settings import Settings
from pcg.solving.systems.reduced import ReducedSystem

# A solve is slow if it takes more steps than both of these allow. Most take 2 or 3 for a digit.
_SLOW_STEPS, _SLOW_STEPS_PER_DIGIT = 60, 8
_HOW_TO_GIVE_COORDINATES = "as coordinates= or --coordinates, or as a Mat's near null space"
# A matrix is dense if it has more than this share of its entries, and more than so many in a row.
_DENSE_SHARE, _DENSE_ROW = 0.2, 200


def note_on_set_up(summary: Summary, near_null: NearNull, settings: Settings) -> None:
    if settings.coarsening == "classical" != summary.coarsening:
        note(
            "classical coarsening is for real scalar problems, and this one has several unknowns a node or several "
            "near-null vectors, so multigrid uses aggregation"
        )
    elif _is_dense(summary):
        note(
            "the matrix is dense, and multigrid is for the sparse matrices of meshes and networks; M='cholesky' or "
            "'jacobi' is likely to be sooner"
        )
    elif len(summary.rows) == 1:
        if not summary.solves_last_level:
            note(
                "the matrix does not coarsen, as when its diagonal dominates, its other entries are positive or its "
                "coarse matrix would fill in, so multigrid falls back to its smoother; Jacobi may be as good and "
                "cheaper"
            )
    elif not near_null.block_size and _lacks_rotations(summary, near_null):
        note(
            f"multigrid found {summary.block_size} unknowns a node, and knows only their translations; for elasticity "
            f"the rotations save steps, so give the nodes' coordinates, {_HOW_TO_GIVE_COORDINATES}"
        )


def is_slow(steps: int, digits: float) -> bool:
    return steps > max(_SLOW_STEPS, _SLOW_STEPS_PER_DIGIT * digits)


def note_on_slow_solve(summary: Summary, reduced: ReducedSystem, options: SetUpOptions) -> None:
    """Name the likely cause, and what helps. The text has no step count, so that Python shows it once. Collective."""
    near_null = options.near_null
    if _is_dense(summary):
        return
    if reduced.is_symmetrized:
        cure = "it is made for the symmetric part, and so has nothing for strong convection"
    elif _lacks_rotations(summary, near_null):
        cure = f"for elasticity, give the nodes' coordinates, {_HOW_TO_GIVE_COORDINATES}"
    elif summary.modes > 1:
        cure = (
            "that is usual for a thin shell or a nearly incompressible solid; otherwise check the coordinates or the "
            "near-null vectors, or try more sweeps"
        )
    elif not (near_null.vectors or has_near_null_constant(reduced)):
        cure = (
            "a constant is far from its null space. For curl-curl, as with edge elements, multigrid has nothing, and "
            "Jacobi is often sooner; for a structure or a matrix that you have scaled, give its near_null vectors"
        )
    else:
        other = "aggregation" if summary.coarsening == "classical" else "classical"
        cure = f"for diffusion, try the {other} coarsening, another threshold or more sweeps"
    is_weighed = options.name == "auto" or reduced.is_symmetrized
    direct = "" if is_weighed else ". M='auto' and pcg.petsc.Auto take a direct solver where that is sooner"
    note(f"multigrid converges slowly on this matrix: {cure}{direct}")


def _is_dense(summary: Summary) -> bool:
    rows, nonzeros = summary.rows[0], summary.nonzeros[0]
    return nonzeros > rows * max(_DENSE_SHARE * rows, _DENSE_ROW)


def _lacks_rotations(summary: Summary, near_null: NearNull) -> bool:
    return not near_null.vectors and summary.modes == summary.block_size in (2, 3, 6)
