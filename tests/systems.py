"""Systems as people write them, and their right answers."""

import numpy as np
from scipy import sparse


def laplacian(m=20, neumann=False):
    """The 5-point one on an m × m grid."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)).tolil()
    if neumann:
        line[0, 0] = line[-1, -1] = 1
    return sparse.csr_array(sparse.kronsum(line, line))


def normal(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def distance(x, exact):
    return np.abs(x - exact).max() / np.abs(exact).max()
