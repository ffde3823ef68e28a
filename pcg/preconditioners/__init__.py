"""What the solver needs of a preconditioner, and the built-in ones by name."""

import re
from collections.abc import Callable
from contextlib import ExitStack

from pcg.base.errors import InputError
from pcg.preconditioners import petsc
from pcg.preconditioners.automatic import Automatic
from pcg.preconditioners.jacobi import Jacobi
from pcg.preconditioners.multigrid.hierarchy import Hierarchy
from pcg.preconditioners.multigrid.settings import DEFAULTS, Settings
from pcg.preconditioners.near_null import NearNull
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.reduced import ReducedSystem

NAMES = ("jacobi", "amg", "auto", f"{petsc.PREFIX}TYPE")


def require_known(name: str) -> None:
    if name not in NAMES[:-1] and not re.fullmatch(rf"{petsc.PREFIX}\w+", name):
        raise InputError(
            f"unknown preconditioner {name!r}; choose jacobi, amg, auto, or one of PETSc's, as in petsc:gamg"
        )


def takes_near_null(M: object) -> bool:
    """Tell whether M names a preconditioner that may use nodes and near-null vectors."""
    return isinstance(M, str) and M not in ("none", "jacobi")


def needs_entries(M: object) -> bool:
    """Tell whether M names a preconditioner that is built from all of the matrix's entries at once."""
    return takes_near_null(M) and M != "auto"


def built_in(
    name: str,
    reduced: ReducedSystem,
    near_null: NearNull,
    scope: ExitStack,
    settings: Settings = DEFAULTS,
    on_level: Callable[[int], object] = int,
) -> Preconditioner:
    """Set up the preconditioner of that name.

    It serves until `scope` closes, and `Hierarchy` explains the last two arguments. Collective.
    """
    require_known(name)
    if name == "jacobi":
        return Jacobi(reduced.operator)
    if name == "auto":
        return Automatic(reduced.operator, near_null)
    if name == "amg":
        return Hierarchy(reduced, near_null, settings, on_level)
    return petsc.PetscPreconditioner(name, reduced, near_null, scope)
