"""Seeded systems in which a small residual can hide a wrong x, and their right answers."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

WEAK_LINKS = ("layers", "pocket", "faces", "graded", "picture")
LARGE_ROWS = ("penalty", "robin", "identity", "ties")
KINDS = WEAK_LINKS + LARGE_ROWS


def neighbours(shape):
    """The two cells of every face of a grid."""
    numbers = np.arange(np.prod(shape)).reshape(shape)
    lower = [np.moveaxis(numbers, axis, 0)[:-1].ravel() for axis in range(len(shape))]
    upper = [np.moveaxis(numbers, axis, 0)[1:].ravel() for axis in range(len(shape))]
    return np.concatenate(lower), np.concatenate(upper)


def network(shape, weights):
    """The Laplacian of a grid whose faces have these weights."""
    n = np.prod(shape)
    links = sparse.csr_array((weights, neighbours(shape)), (n, n))
    return sparse.csr_array(sparse.diags_array((links + links.T).sum(axis=1)) - links - links.T)


def medium(conductivity):
    first, second = (conductivity.ravel()[cells] for cells in neighbours(conductivity.shape))
    return network(conductivity.shape, 2 / (1 / first + 1 / second))


def held(matrix, stiffness, values):
    """A and b, with springs that pull the cells to these values."""
    return sparse.csr_array(matrix + sparse.diags_array(np.ravel(stiffness))), np.ravel(stiffness * values)


def two_layers(side=30, tight=1e-9):
    """Sand between two tight layers, with heads of 1 and 0 outside them. By symmetry the sand's head is 0.5."""
    depth = np.indices((side, side))[0]
    from_edge = np.minimum(depth, side - 1 - depth)
    return held(medium(np.where(from_edge // 2 == 4, tight, 1.0)), 2.0 * (from_edge == 0), depth == 0)


def ringed_pocket(side=10, tight=1e-9):
    """A pocket inside a tight ring, with a head of 100 on one edge. x is 100 everywhere."""
    place = np.indices((side, side))
    return held(medium(np.where(abs(place - 5).max(axis=0) == 2, tight, 1.0)), 2.0 * (place[0] == 0), 100)


def cooled_plate(side=40, transfer=1e6):
    """A heated plate, of which a boundary mass matrix cools one edge towards 20 degrees."""
    film = _film((side, side), transfer)
    return sparse.csr_array(medium(np.ones((side, side))) + film), film @ np.full(side**2, 20.0) + 0.01


def _film(shape, transfer):
    mass = sparse.csr_array(([transfer], ([0], [0])), (shape[0], shape[0]))
    for side in shape[1:]:
        mass = sparse.kron(mass, sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(side, side)) / 6)
    return sparse.csr_array(mass)


def family(count):
    return [(KINDS[seed % len(KINDS)], seed) for seed in range(count)]


@cache
def drawn(kind, seed):
    """A, b, and the x of a direct solve. Odd rounds of seeds have three dimensions."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    shape = tuple(rng.integers(7, 11, 3) if seed // len(KINDS) % 2 else rng.integers(12, 32, 2))
    A, b = (_with_weak_links if kind in WEAK_LINKS else _with_large_rows)(kind, shape, rng)
    unit, size = 10 ** rng.uniform(-6, 6, 2)
    A, b = sparse.csr_array(unit * A), unit * size * b
    return A, b, refined_solution(A, b)


def refined_solution(A, b):
    scales = 1 / np.sqrt(A.diagonal())
    factors, x = splu(sparse.csc_array(A * scales * scales[:, None])), np.zeros(len(b))
    for _ in range(3):
        x += scales * factors.solve(scales * (b - A.astype(np.longdouble) @ x).astype(float))
    return x


def _with_weak_links(kind, shape, rng):
    place, (first, second), tight = np.indices(shape), neighbours(shape), 10 ** rng.uniform(-10, -4)
    depth, last = place[0], shape[0] - 1
    centre = np.array([rng.integers(3, side - 3) for side in shape])
    radius = rng.integers(1, min(centre.min(), (shape - centre).min() - 1))
    distance = abs(place.T - centre).T.max(axis=0)
    ends, heads = 2.0 * ((depth == 0) | (depth == last)), np.where(depth == 0, *rng.uniform(0, 1, 2))
    if kind == "layers":
        return held(medium(np.where(np.isin(depth, [last // 4, last - last // 4]), tight, 1.0)), ends, heads)
    if kind == "pocket":
        return held(medium(np.where(distance == radius, tight, 1.0)), ends, heads)
    if kind == "faces":
        is_inside = (distance <= radius if rng.integers(2) else abs(depth - last / 2) < last / 4).ravel()
        return held(network(shape, np.where(is_inside[first] == is_inside[second], 1, tight)), ends, heads)
    if kind == "graded":
        return held(medium(tight ** (np.sin(2 * np.pi * depth / last) ** 2)), ends, heads)
    grey = ((distance <= radius) + rng.uniform(0.1, 0.6) * rng.standard_normal(shape)).ravel()
    weights = np.exp(-rng.uniform(10, 100) * (grey[first] - grey[second]) ** 2) + 1e-10
    is_marked = rng.permutation(grey.size) < 12
    rows = network(shape, weights)[~is_marked]
    return rows[:, ~is_marked], -rows[:, is_marked] @ (np.arange(12) % 2)


def _with_large_rows(kind, shape, rng):
    n, is_edge = np.prod(shape), (np.indices(shape)[0] == 0).ravel()
    A, values = medium(rng.uniform(0.5, 2, shape)), rng.uniform(1, 2, n)
    load = 10 ** rng.uniform(-4, -1) * (rng.standard_normal(n) if rng.integers(2) else np.ones(n))
    if kind == "robin":
        film = _film(shape, 10 ** rng.uniform(2, 10))
        return A + film, film @ values + load
    if kind == "identity":
        soft, keep = 10 ** rng.uniform(-12, 12), sparse.diags_array(1.0 * ~is_edge)
        A, b = soft * keep @ A @ keep, soft * (load - A @ (values * is_edge))
        return A + sparse.diags_array(1.0 * is_edge), np.where(is_edge, values, b)
    stiffness = 10 ** rng.uniform(3, rng.choice([6, 16, 30]) if kind == "penalty" else 9) * is_edge
    # Springs fill the gap by which a penalty would stand out.
    springs = rng.choice(np.flatnonzero(~is_edge), rng.integers(12), replace=False)
    stiffness[springs] = np.geomspace(10, stiffness.max(), len(springs) + 2)[1:-1]
    A, b = held(A, stiffness, values)
    if kind == "ties":
        # Each row of `ties` fixes a combination of two unknowns, as an inclined support does.
        cells, angles = rng.choice(np.flatnonzero(~is_edge), (2, 10), replace=False), rng.uniform(0, np.pi, 10)
        places = np.tile(np.arange(10), 2), cells.ravel()
        ties = sparse.csr_array((np.r_[np.cos(angles), np.sin(angles)], places), (10, n))
        A = A + stiffness.max() * (ties.T @ ties)
    return (A + A.T) / 2, b + load
