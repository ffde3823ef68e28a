"""The near-null vector of a scalar problem that its user has scaled, as to a unit diagonal, without saying so."""

from dataclasses import replace

import numpy as np

from pcg.preconditioners.multigrid.level_matrix import LevelMatrix

# A row's sum counts as zero below this share of its diagonal entry.
_NEGLIGIBLE = 0.01
# Diffusion's rows sum to zero or more, but for a few beside a boundary. Scaling makes up to half of the sums negative.
_MOST_NEGATIVE = 0.05
_SMOOTHING_STEPS, _DAMPING = 10, 4 / 3
# Where entries are positive, smoothing may lead to zero or below. Strength is measured with a positive vector.
_LEAST_SHARE = 0.01


def with_scaled_constant(level: LevelMatrix) -> LevelMatrix:
    """Replace the constant near-null vector by a smoothed one, if the rows' sums show that it is none. Collective."""
    (nodes, sample, count), columns = level.sample(), level.matrix.columns
    diagonal, constant = level.diagonal_blocks.ravel(), level.near_null[0]

    def defects(vector: np.ndarray) -> np.ndarray:
        return sample.as_csr() @ columns.spread(vector) / (diagonal[nodes] * vector[nodes])

    def share(is_counted: np.ndarray) -> float:
        return columns.comm.allreduce(int(np.count_nonzero(is_counted))) / count

    of_constant = defects(constant)
    if share(of_constant < -_NEGLIGIBLE) <= _MOST_NEGATIVE:
        return level
    # This guess does not depend on the scaling. Like the constant, it is zero at fixed unknowns.
    guess = (constant != 0) / np.sqrt(diagonal)
    gains = np.abs(of_constant) - np.abs(defects(guess))
    start = guess if share(gains > _NEGLIGIBLE) > share(gains < -_NEGLIGIBLE) else constant
    vector, rows, weights = start, level.matrix.rows.as_csr(), _DAMPING * level.weights.ravel()
    for _ in range(_SMOOTHING_STEPS):
        vector = vector - weights * (rows @ columns.spread(vector))
    return replace(level, near_null=np.maximum(vector, _LEAST_SHARE * start)[None])
