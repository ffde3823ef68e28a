"""What the solver needs of a preconditioner, and the built-in ones by name."""

from collections.abc import Callable

from pcg.base.errors import InputError
from pcg.preconditioners.interface import Preconditioner
from pcg.preconditioners.jacobi import Jacobi
from pcg.space.operators import Operator

BUILT_IN: dict[str, Callable[[Operator], Preconditioner]] = {"jacobi": Jacobi}


def built_in(name: str, operator: Operator) -> Preconditioner:
    if name not in BUILT_IN:
        raise InputError(f"unknown preconditioner {name!r}; the built-in one is 'jacobi'")
    return BUILT_IN[name](operator)
