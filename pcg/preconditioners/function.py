"""A preconditioner that the user gave as a function of each rank's part."""

from pcg.space.formulas import Map
from pcg.space.maps import LocalFunction, function_map
from pcg.space.workspace import Workspace


class FunctionPreconditioner:
    name = None
    may_magnify_null_space = True

    def __init__(self, apply: LocalFunction) -> None:
        self._apply = apply

    def map_in(self, work: Workspace) -> Map:
        return function_map(self._apply, "M", "preconditioner")
