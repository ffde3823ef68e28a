"""Keeping a user's preconditioner in the user's order, and off fixed unknowns and a null space."""

import numpy as np

from pcg.solving.systems.fixed_unknowns import FixedUnknowns
from pcg.solving.systems.null_space import NullSpace
from pcg.space.formulas import Map, Vector
from pcg.space.lines import Call
from pcg.space.workspace import Workspace


def off_fixed_unknowns(work: Workspace, M: Map, fixed: FixedUnknowns) -> Map:
    """Apply M to the free unknowns only, and the exact inverse to the fixed ones. The result is as definite as M is."""
    rows, argument = np.flatnonzero(fixed.mask), work.vector()
    kept = np.zeros(len(rows), work.domain.dtype)

    def write(target: Vector, source: Vector) -> None:
        def take_out() -> None:
            kept[:], argument.local[rows] = argument.local[rows], 0

        def put_back() -> None:
            with np.errstate(all="ignore"):
                target.local[rows] = kept / abs(fixed.rows.ordinary)

        argument[:] = source
        target.trace().add_assignment(Call("preconditioner", take_out))
        target[:] = M @ argument
        target.trace().add_assignment(Call("preconditioner", put_back))

    return Map(write)


def in_given_order(work: Workspace, M: Map) -> Map:
    """Apply M in the user's order of the rows.

    The exchanges are lines of their own, so that a rank on which M fails still takes part in them.
    """
    domain, argument, image = work.domain, work.vector(), work.vector()

    def write(target: Vector, source: Vector) -> None:
        def take_out() -> None:
            argument.local[:] = domain.outward(source.values)

        def take_in() -> None:
            target.local[:] = domain.inward(image.values)

        target.trace().add_assignment(Call("preconditioner", take_out))
        image[:] = M @ argument
        target.trace().add_assignment(Call("preconditioner", take_in))

    return Map(write)


def off_null_space(work: Workspace, M: Map, null_space: NullSpace) -> Map:
    """Project the null space out before and after M.

    A factorization or a multigrid of a singular matrix can magnify the rounding along its null space by 1e16.
    """
    argument = work.vector()

    def write(target: Vector, source: Vector) -> None:
        argument[:] = source
        null_space.remove_in_sweep(argument)
        target[:] = M @ argument
        null_space.remove_in_sweep(target)

    return Map(write)
