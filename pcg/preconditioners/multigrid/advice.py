"""The notes that tell a user what would make multigrid faster."""

from pcg.base.errors import note
from pcg.preconditioners.multigrid.summary import Summary
from pcg.preconditioners.near_null import NearNull
from pcg.preconditioners.settings import Settings

# A solve is slow if it takes more steps than both of these allow. Most take 2 or 3 for a digit.
_SLOW_STEPS, _SLOW_STEPS_PER_DIGIT = 60, 8
_HOW_TO_GIVE_COORDINATES = "as with pcg.multigrid(A, coordinates) or --coordinates, or a Mat's near null space"


def note_on_set_up(summary: Summary, near_null: NearNull, settings: Settings) -> None:
    if settings.coarsening == "classical" != summary.coarsening:
        note(
            "classical coarsening is for real scalar problems, and this one has several unknowns a node or several "
            "near-null vectors, so multigrid uses aggregation"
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


def note_on_slow_solve(summary: Summary, near_null: NearNull) -> None:
    """Name what is likely to help. The text has no step count, so that Python shows it once for many solves."""
    direct = "a sparse direct solver such as MUMPS or CHOLMOD"
    if _lacks_rotations(summary, near_null):
        cure = (
            f"for elasticity, give the nodes' coordinates, {_HOW_TO_GIVE_COORDINATES}; for a thin shell or a nearly "
            f"incompressible solid, use {direct}"
        )
    elif summary.modes > 1:
        cure = (
            f"for a thin shell or a nearly incompressible solid, {direct} is likely to be sooner; otherwise check "
            "the coordinates or the near-null vectors, or try more sweeps"
        )
    else:
        other = "aggregation" if summary.coarsening == "classical" else "classical"
        cure = (
            f"for diffusion, try the {other} coarsening, another threshold or more sweeps; for a matrix that you have "
            f"scaled, give its near_null vector; for a structure, give its coordinates or use {direct}"
        )
    note(f"multigrid converges slowly on this matrix: {cure}")


def _lacks_rotations(summary: Summary, near_null: NearNull) -> bool:
    return not near_null.vectors and summary.modes == summary.block_size in (2, 3, 6)
