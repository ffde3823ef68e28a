"""A diagonal system on which CG has a run's coefficients. Its size is the run's steps, whatever n was."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.base.precision import Precision
from pcg.matrices.rows import RowBlock
from pcg.preconditioners.users import DiagonalPreconditioner
from pcg.solving.engine import Engine
from pcg.solving.method import Method, Tolerances
from pcg.solving.result import Reason, history_of
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import stored_operator
from pcg.space.space import Trial, Variant
from pcg.space.workspace import Execution

# M's entries lie within a factor of two of this. It is far from 1, to show a variant that mixes up r and M r.
_SIZE_OF_M = 2.0**-10


class MiniatureRun(NamedTuple):
    """One solve of a miniature. Its norms are relative to step 0."""

    norms: np.ndarray  # √ν at each step
    residual: float  # the least true one that was checked
    gap: float  # at the last step
    is_cut_short: bool  # by the step limit, so that its floor may be lower
    has_shifts: bool  # whether the variant asked the trial solve for any


class Miniature:
    """The system diag(θ) y = |s|. Each seed scales it in its own way, which changes only the rounding.

    With `with_m`, θ is split into A and M, so that a variant's lines with M round too.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray, with_m: bool, seed: int) -> None:
        random = np.random.default_rng(seed)
        # Its M A over diag(θ).
        self.scale = random.uniform(1, 2) / nodes[-1]
        m = _SIZE_OF_M * 2 ** random.uniform(-1, 1, len(nodes)) if with_m else np.ones(len(nodes))
        diagonal = sparse.csr_array(sparse.diags_array(self.scale * nodes / m))
        self._A = ReducedSystem(stored_operator(RowBlock.from_whole(diagonal, reorder=False)))
        self._M = DiagonalPreconditioner(m) if with_m else None
        self._rhs = random.uniform(1, 2) * weights / np.sqrt(m)

    def run(
        self, variant: Variant, tolerances: Tolerances, precision: Precision, for_shifts: Callable[[], np.ndarray]
    ) -> MiniatureRun:
        """Solve it with one variant. Its shifts are chosen from the coefficients that `for_shifts` gives, for θ."""
        shifts = Trial(lambda steps: for_shifts() / [self.scale, 1])
        method = Method(variant, tolerances, self._M, execution=Execution(precision=precision), trial=shifts)
        # Notes on the miniature, as that it looks singular, are not about the user's system.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            result = Engine(self._A, method).solve(self._rhs)
            history = history_of(result)
            nu, rho = history.table()[:, 2:].T
            residual, gap = np.divide([history.lowest_true, history.last_gap], rho[0] ** 0.5)
            if history.declared:
                # Each restart cycle forgets the lowest residual of the last.
                residual = result.relative_residual
            return MiniatureRun(
                np.sqrt(np.abs(nu / nu[0])), residual, gap, result.reason == Reason.STEP_LIMIT, bool(shifts.found)
            )
