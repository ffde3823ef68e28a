"""A diagonal system on which CG has a run's coefficients. Its size is the run's steps, whatever n was."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pcg.matrices.rows import RowBlock
from pcg.preconditioners.users import DiagonalPreconditioner
from pcg.solving.method import Method, Tolerances
from pcg.solving.solver import Solver
from pcg.space.operators import stored_operator
from pcg.space.space import Variant
from pcg.systems.reduced import ReducedSystem
from pcg.variants.gvcg_shifted import gvcg_shifted

# M's entries lie within a factor of two of this. It is far from 1, to show a variant that mixes up r and M r.
_SIZE_OF_M = 2.0**-10


class Trial(NamedTuple):
    """One solve of a miniature. Its norms are relative to step 0."""

    norms: np.ndarray  # √ν at each step
    residual: float  # the least true one that was checked
    gap: float  # at the last step


class Miniature:
    """The system diag(θ) y = |s|. Each seed scales it in its own way, which changes only the rounding.

    With `with_m`, θ is split into A and M, so that a variant's lines with M round too.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray, with_m: bool, seed: int) -> None:
        random = np.random.default_rng(seed)
        self._scale = random.uniform(1, 2) / nodes[-1]
        m = _SIZE_OF_M * 2 ** random.uniform(-1, 1, len(nodes)) if with_m else np.ones(len(nodes))
        diagonal = sparse.csr_array(sparse.diags_array(self._scale * nodes / m))
        self._A = ReducedSystem(stored_operator(RowBlock.from_whole(diagonal, reorder=False)))
        self._M = DiagonalPreconditioner(m) if with_m else None
        self._rhs = random.uniform(1, 2) * weights / np.sqrt(m)

    def trial(self, variant: Variant, tolerances: Tolerances, shift: float = 0.0) -> Trial:
        """Solve it with one variant. `shift` is on the scale of θ, and is only for the shifted GVCG."""
        if variant is gvcg_shifted:
            variant = partial(gvcg_shifted, sigma=shift * self._scale)
        solver = Solver(self._A, Method(variant, tolerances, self._M))
        # Notes on the miniature, as that it looks singular, are not about the user's system.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            solver.solve(self._rhs)
            history = solver.system.history
            nu, rho = history.table()[:, 2:].T
            return Trial(
                np.sqrt(np.abs(nu / nu[0])), *np.divide([history.lowest_true, history.last_gap], rho[0] ** 0.5)
            )
