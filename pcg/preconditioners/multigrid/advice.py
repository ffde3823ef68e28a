"""The notes that tell a user what would make multigrid faster."""

from pcg.base.errors import note
from pcg.preconditioners.multigrid.settings import Settings
from pcg.preconditioners.multigrid.summary import Summary
from pcg.preconditioners.near_null import NearNull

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


def _lacks_rotations(summary: Summary, near_null: NearNull) -> bool:
    return not near_null.vectors and summary.modes == summary.block_size in (2, 3, 6)
