"""The near-null vectors of a matrix for which the default ones are wrong.

That is so if its user has scaled it without saying so, in hierarchical and modal bases, and with periodic ties. A
sample of the rows shows it, so that any other matrix pays nothing.
"""

from dataclasses import replace

import numpy as np

from pcg.kernels.local_rows import block_products
from pcg.matrices.block_matrix import members
from pcg.preconditioners.multigrid.level_matrix import LevelMatrix

# A row's defect is its entry of A v, over that of the diagonal's term. These are a small one and a large one.
_NEGLIGIBLE, _LARGE = 0.01, 0.1
# Diffusion's rows sum to zero or more, but for a few beside a boundary. Scaling makes up to half of the sums negative.
_MOST_NEGATIVE = 0.05
# A mass term gives every row a defect. In another basis, the rows that the constant function has get none on average.
_LEAST_WITHOUT_DEFECT = 0.02
# So many steps leave 0.2% of all that lies in the upper 98% of the spectrum.
_RELAXATIONS, _LOWEST = 24, 0.02
# Where entries are positive, relaxation may lead to zero or below. Strength is measured with a positive vector.
_LEAST_SHARE = 0.01
# A hub's row is this many times as long as the average.
_HUB = 20


def with_found_near_null(level: LevelMatrix) -> LevelMatrix:
    """Mend the default vectors of the finest level, if its rows show that they are far from null. Collective."""
    sample, vectors = _Sample(level), _without_control_nodes(level)
    if level.is_scalar and sample.share(sample.defects(vectors[0]) < -_NEGLIGIBLE) > _MOST_NEGATIVE:
        vectors = _relaxed(level, _better_start(level, sample, vectors[0])[None])
    elif sample.shows_another_basis(vectors):
        vectors = _relaxed(level, vectors)
    return level if vectors is level.near_null else replace(level, near_null=vectors)


class _Sample:
    """The rows of the same nodes on any ranks. Its methods are collective."""

    def __init__(self, level: LevelMatrix) -> None:
        nodes, rows, count = level.sample()
        self._level, self._unknowns, self._count = level, members(nodes, level.node_size), count * level.node_size
        self._rows, self._diagonal = rows.as_csr(), _diagonal_of(level, nodes)

    def defects(self, vector: np.ndarray) -> np.ndarray:
        """Return each row's defect. It is not finite where the vector is zero."""
        return self._rows @ _spread(self._level, vector) / (self._diagonal * vector[self._unknowns])

    def share(self, is_counted: np.ndarray) -> float:
        return self._level.matrix.comm.allreduce(int(np.count_nonzero(is_counted))) / self._count

    def shows_another_basis(self, vectors: np.ndarray) -> bool:
        """Tell whether every vector has a large defect in most of its rows, and no mass term is the cause."""
        is_dominant = abs(self._rows).sum(axis=1) <= 2 * self._diagonal
        for vector in vectors:
            is_own = vector[self._unknowns] != 0
            if self.share(is_own & ~is_dominant & (np.abs(self.defects(vector)) > _LARGE)) <= self.share(is_own) / 2:
                return False
        return self.share(self.defects(vectors.sum(axis=0)) < _NEGLIGIBLE) >= _LEAST_WITHOUT_DEFECT


def _without_control_nodes(level: LevelMatrix) -> np.ndarray:
    """Set the vectors to zero at hubs where they have a large defect.

    Such a hub is no point of the mesh. It is the difference between many tied points, which a constant leaves at zero.
    """
    matrix, vectors = level.matrix, level.near_null
    hubs = np.flatnonzero(matrix.rows.lengths > _HUB * matrix.block_count() / max(matrix.starts[-1], 1))
    if not matrix.comm.allreduce(len(hubs)):
        return vectors
    rows, unknowns, vectors = matrix.rows.picked(hubs).as_csr(), members(hubs, level.node_size), vectors.copy()
    for vector in vectors:
        defects = rows @ _spread(level, vector) / (_diagonal_of(level, hubs) * vector[unknowns])
        vector[unknowns[defects > _LARGE]] = 0
    return vectors


def _better_start(level: LevelMatrix, sample: _Sample, constant: np.ndarray) -> np.ndarray:
    """Choose between the constant and a guess that does not depend on the scaling. Both are zero at fixed unknowns."""
    guess = (constant != 0) / np.sqrt(level.diagonal_blocks.ravel())
    gains = np.abs(sample.defects(constant)) - np.abs(sample.defects(guess))
    return guess if sample.share(gains > _NEGLIGIBLE) > sample.share(gains < -_NEGLIGIBLE) else constant


def _relaxed(level: LevelMatrix, starts: np.ndarray) -> np.ndarray:
    """Take Chebyshev's steps on A v = 0, which leave of each vector what the smoother cannot reduce."""
    rows, size, middle, radius = level.matrix.rows.as_csr(), level.node_size, (1 + _LOWEST) / 2, (1 - _LOWEST) / 2

    def descent(vectors: np.ndarray) -> np.ndarray:
        images = np.array([rows @ _spread(level, vector) for vector in vectors]).T
        return -block_products(level.weights, images.reshape(-1, size, len(vectors))).reshape(images.shape).T

    step, ratio = descent(starts) / middle, radius / middle
    vectors = starts + step
    for _ in range(_RELAXATIONS - 1):
        before, ratio = ratio, 1 / (2 * middle / radius - ratio)
        step = ratio * before * step + 2 * ratio / radius * descent(vectors)
        vectors = vectors + step
    return np.maximum(vectors, _LEAST_SHARE * starts) if level.is_scalar else np.ascontiguousarray(vectors)


def _spread(level: LevelMatrix, vector: np.ndarray) -> np.ndarray:
    return level.matrix.columns.spread(vector.reshape(-1, level.node_size)).ravel()


def _diagonal_of(level: LevelMatrix, nodes: np.ndarray) -> np.ndarray:
    return level.diagonal_blocks[nodes].diagonal(axis1=1, axis2=2).ravel()
