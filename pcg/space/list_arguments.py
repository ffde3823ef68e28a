"""Sweeps that take lists of scalars. Each is traced at its first call, which tells the lists' lengths."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from inspect import CO_VARARGS
from itertools import islice
from types import CellType, FunctionType
from typing import Protocol

from pcg.space.formulas import Scalar, UsedAsList
from pcg.space.lines import Dots
from pcg.space.reduction import Reduction
from pcg.space.workspace import Formulas, Sweep


class VariantSweep(Protocol):
    def __call__(self, *arguments: float | Sequence[float]) -> Reduction: ...


def allowing_lists(trace: Callable[..., Sweep], formulas: Formulas) -> VariantSweep:
    """Turn formulas into a sweep, whether or not their arguments are lists. `trace` is a `Workspace.sweep`."""
    if not (isinstance(formulas, FunctionType) and formulas.__code__.co_flags & CO_VARARGS):
        with suppress(UsedAsList):
            return trace(formulas)  # type: ignore[return-value]
    formulas = _with_present_names(formulas)

    @cache
    def traced(*lengths: int | None) -> Sweep:
        def regrouped(*scalars: Scalar) -> Dots | None:
            rest = iter(scalars)
            return formulas(*(next(rest) if length is None else list(islice(rest, length)) for length in lengths))

        return trace(regrouped, scalars=sum(1 if length is None else length for length in lengths))

    def run(*arguments: float | Sequence[float]) -> Reduction:
        lengths: list[int | None] = []
        scalars: list[float] = []
        for argument in arguments:
            if hasattr(argument, "__len__"):
                lengths.append(len(argument))
                scalars.extend(argument)  # type: ignore[arg-type]
            else:
                lengths.append(None)
                scalars.append(argument)
        return traced(*lengths)(*scalars)

    return run


def _with_present_names(formulas: Formulas) -> Formulas:
    """Copy a function, so that it keeps the vectors that its names have now, as a sweep that is traced at once does."""
    if not isinstance(formulas, FunctionType):
        return formulas
    cells = tuple(map(_copied, formulas.__closure__ or ()))
    copy = FunctionType(formulas.__code__, formulas.__globals__, formulas.__name__, formulas.__defaults__, cells)
    copy.__kwdefaults__ = formulas.__kwdefaults__
    return copy


def _copied(cell: CellType) -> CellType:
    try:
        return CellType(cell.cell_contents)
    except ValueError:  # the name has no value yet
        return cell
