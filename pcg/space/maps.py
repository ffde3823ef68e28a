"""The maps that operators and preconditioners are made of."""

from collections.abc import Callable
from typing import cast

import numpy as np

from pcg.base.errors import InputError
from pcg.kernels.layout import Code
from pcg.matrices.stored import StoredMatrix
from pcg.space.formulas import Map, Vector, make_op
from pcg.space.lines import ArrayFunction, Call, Line

# From this rank's part of a vector to its part of the image. What it returns is checked.
LocalFunction = Callable[[np.ndarray], object]

IDENTITY = Map(lambda target, source: source.assign_to(target), part=None)


def negated(inner: Map) -> Map:
    def write(target: Vector, source: Vector) -> None:
        inner.write(target, source)
        target[:] = -1.0 * target

    return Map(write)


def product_map(matrix: StoredMatrix) -> Map:
    def write(target: Vector, source: Vector) -> None:
        if target.padded is source.padded:
            raise TypeError("A @ v cannot be assigned to v itself")
        # The kernels would read past its ends.
        if not source.domain.layout.has_room_for(matrix.domain.layout):
            raise TypeError("the vector is not laid out for this matrix")
        op = make_op(Code.PRODUCT, target.padded, source.padded, source.padded)
        target.trace().add_assignment(Line(target.domain, target.padded, [op], matrix))

    return Map(write)


def diagonal_map(entries: Vector) -> Map:
    """Return the map that multiplies by `entries`, double by double. A complex vector needs each factor twice."""

    def write(target: Vector, source: Vector) -> None:
        op = make_op(Code.TIMES, target.padded, entries.padded, source.padded)
        target.trace().add_assignment(Line(target.domain, target.padded, [op]))

    return Map(write)


def function_map(apply: LocalFunction, name: str, part: str, takes_columns: bool = False) -> Map:
    """Return the map that calls `apply`. Messages call it `name`, and a step's profile counts it as `part`.

    If it `takes_columns`, it maps each column of an array too.
    """

    def write(target: Vector, source: Vector) -> None:
        function = target.trace().jointly(cast(ArrayFunction, apply)) if takes_columns else apply

        def call() -> None:
            # A copy, since some libraries solve in place or refuse read-only arrays.
            image = np.asarray(function(source.values.copy()))
            result = target.local
            if image.size != result.size or not np.can_cast(image.dtype, result.dtype, "same_kind"):
                raise InputError(
                    f"{name} returned {image.size} values of type {image.dtype} "
                    f"for {result.size} of type {result.dtype}"
                )
            result[:] = image.ravel()

        target.trace().add_assignment(Call(part, call))

    return Map(write)
