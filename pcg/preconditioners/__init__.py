"""The table of the preconditioners that users choose by name. docs/architecture.md says how to add one."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pcg.base.errors import InputError
from pcg.kernels.library import CURE, IS_COMPILED
from pcg.preconditioners.automatic import Automatic
from pcg.preconditioners.base import BuiltIn, SetUpOptions, Updatable
from pcg.preconditioners.cholesky.updatable import Cholesky
from pcg.preconditioners.jacobi import Jacobi
from pcg.preconditioners.multigrid.updatable import UpdatableMultigrid
from pcg.preconditioners.petsc import PREFIX, PetscPreconditioner
from pcg.solving.systems.reduced import ReducedSystem


class Kind(NamedTuple):
    """A kind of preconditioner, with what the doors must know before it is set up."""

    set_up: Callable[[ReducedSystem, SetUpOptions], BuiltIn]
    # As in "the Jacobi preconditioner".
    title: str
    # Whether it is built from all of the matrix's entries, and not from the diagonal alone.
    needs_entries: bool = False
    # Whether it needs the compiled kernels.
    needs_c: bool = False
    takes_near_null: bool = False
    takes_settings: bool = False


KINDS = {
    "jacobi": Kind(Jacobi, "Jacobi"),
    "amg": Kind(
        UpdatableMultigrid, "multigrid", needs_entries=True, needs_c=True, takes_near_null=True, takes_settings=True
    ),
    # It needs only the null space, and takes the rest so that a program can change its M and nothing else.
    "cholesky": Kind(Cholesky, "Cholesky", needs_entries=True, needs_c=True, takes_near_null=True),
    "auto": Kind(
        partial(Automatic, multigrid=UpdatableMultigrid), "automatic", takes_near_null=True, takes_settings=True
    ),
    f"{PREFIX}TYPE": Kind(PetscPreconditioner, "", needs_entries=True, takes_near_null=True),
}


def kind_of(name: str) -> Kind:
    """Look a name up in the table. One of PETSc's is its own title."""
    if re.fullmatch(rf"{PREFIX}\w+", name):
        return KINDS[f"{PREFIX}TYPE"]._replace(title=name)
    if name not in KINDS:
        own = ", ".join(each for each in KINDS if not each.startswith(PREFIX))
        raise InputError(f"unknown preconditioner {name!r}; choose {own}, or one of PETSc's, as in {PREFIX}gamg")
    return KINDS[name]


def needs_entries(M: object) -> bool:
    """Tell whether the user's M names a preconditioner that is built from all of the matrix's entries."""
    return isinstance(M, str) and kind_of(M).needs_entries


def built_in(name: str, reduced: ReducedSystem, options: SetUpOptions | None = None) -> BuiltIn:
    """Set up the preconditioner of that name. Collective."""
    kind = kind_of(name)
    if kind.needs_entries:
        reduced.operator.require_entries(name)
    if kind.needs_c and not reduced.domain.comm.allreduce(IS_COMPILED, op=min):
        raise InputError(f"{kind.title} needs the compiled kernels, which are missing; {CURE}")
    return kind.set_up(reduced, (options or SetUpOptions())._replace(name=name))


def updatable(name: str, reduced: ReducedSystem, options: SetUpOptions) -> Updatable:
    """Do as `built_in` does, for a kind that users may hold."""
    M = built_in(name, reduced, options)
    assert isinstance(M, Updatable)
    return M
