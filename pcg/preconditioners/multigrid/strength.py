"""Which of a level's connections are strong."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pcg.kernels import coarsening_loops
from pcg.kernels.coarsening_loops import StrongFor
from pcg.matrices.block_matrix import BlockMatrix

# A row whose connections add up to less than this share of its diagonal is left to the smoother.
_LEAST_COUPLING = 0.1


class Strength:
    """A connection is strong for a row from the share `threshold` of that row's strongest on. It is collective.

    A fixed threshold would find nothing strong in a wide stencil.

    `couplings` have one entry for each pair of nodes, which is negative where it pulls the two together. Their
    `diagonal` is given apart, and is positive even where theirs is zero to rounding.
    """

    def __init__(self, couplings: BlockMatrix, diagonal: np.ndarray, threshold: float) -> None:
        self.couplings, self.first = couplings, couplings.columns.own.start
        self.diagonal = diagonal
        self.own_limits = coarsening_loops.limits(couplings.rows, threshold, _LEAST_COUPLING * diagonal)
        self.limits = couplings.columns.spread(self.own_limits)

    @property
    def is_coupled(self) -> np.ndarray:
        """Whether each own node has a connection that is strong for it."""
        return self.own_limits > -np.inf

    @cached_property
    def mutual(self) -> BlockMatrix:
        return self.graph(StrongFor.BOTH)

    @cached_property
    def filtered(self) -> BlockMatrix:
        """The couplings that are strong for their row, with the others added to the diagonal."""
        return replace(self.couplings, rows=coarsening_loops.filtered(self.couplings.rows, self.first, self.limits))

    def release(self) -> None:
        """Free the couplings between nodes, which are no longer needed, before the set-up's memory peaks."""
        del self.couplings, self.mutual

    def graph(self, rule: StrongFor) -> BlockMatrix:
        """Build the pattern of the strong connections, in which each node is also joined to itself."""
        rows = coarsening_loops.strong_pattern(self.couplings.rows, self.first, self.limits, rule)
        return replace(self.couplings, rows=rows)

    def strongest_labels(self, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give each of these own nodes the label of its strongest neighbour that has one. `labels` has ghosts."""
        return coarsening_loops.strongest_labels(self.couplings.rows, self.own_limits, labels, rows)
