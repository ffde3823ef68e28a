"""M="auto": Jacobi, until a solve shows that multigrid will pay."""

from pcg.base.errors import InputError
from pcg.preconditioners.jacobi import Jacobi
from pcg.preconditioners.near_null import NearNull
from pcg.space.operators import Operator


class Automatic(Jacobi):
    """Jacobi, with what multigrid would need. A solver that has this M watches its steps, and may replace it."""

    def __init__(self, operator: Operator, near_null: NearNull) -> None:
        if operator.diagonal is None:
            raise InputError("M='auto' chooses between Jacobi and multigrid, which both need a stored matrix")
        super().__init__(operator)
        self.near_null = near_null
        # The steps that multigrid would have saved in the solves so far, had it been set up.
        self.steps_to_save = 0.0
