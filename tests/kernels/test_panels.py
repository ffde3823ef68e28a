"""Passes on panels, in every set of kernels and every storage, against SciPy and against single vectors."""

import os
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from storages import blocks_of, every_storage, nodal_matrix
from support import generated, mine, on_network, on_ranks, random_spd

import pcg
from pcg import kernels
from pcg.kernels import compiled, sliced
from pcg.kernels.layout import PANEL_WIDTHS, panel_like
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.space.column_map import ColumnMap
from pcg.space.maps import diagonal_map
from pcg.space.operators import stored_operator
from pcg.space.panels import PanelPasses, PanelRunner
from pcg.space.passes import group_into_passes
from pcg.space.workspace import Workspace

every_set = pytest.mark.parametrize("name", kernels.available_kernels())
seeds = st.integers(0, 2**32)


def stored(matrix, name, plain=False):
    with mock.patch.dict(os.environ, PCG_KERNELS=name):
        return stored_operator(RowBlock.from_root(matrix, ALONE), plain)


def multiply(operator, X):
    return ColumnMap().image(operator.domain, lambda work: operator.map, X)


def by_columns(matrix, X):
    return np.reshape([matrix @ x for x in X.T], X.shape[::-1]).T


@every_set
@given(nodes=st.integers(1, 120), size=st.sampled_from(every_storage), columns=st.integers(0, 13), seed=seeds)
def test_a_product_has_the_bits_of_scipys_in_every_column(name, nodes, size, columns, seed):
    matrix = nodal_matrix(nodes, size or 1, seed, dropped=0.2, removed=0.1)
    X = np.random.default_rng(seed).standard_normal((matrix.shape[0], columns))
    with blocks_of(size):
        assert np.array_equal(multiply(stored(matrix, name), X), by_columns(matrix, X))


@every_set
@given(n=st.integers(1, 300), density=st.sampled_from([0, 0.01, 0.2]), seed=seeds)
def test_plain_rows_that_are_short_or_long(name, n, density, seed):
    matrix, X = random_spd(n, seed, density), np.random.default_rng(seed).standard_normal((n, 8))
    assert np.array_equal(multiply(stored(matrix, name, plain=True), X), by_columns(matrix, X))


@pytest.mark.parametrize("name", compiled.instruction_sets())
@pytest.mark.parametrize("kind", sliced.KINDS)
@pytest.mark.parametrize("is_copied", [False, True])
def test_every_kind_of_slice(name, kind, is_copied):
    matrix, X = random_spd(150, 0), np.random.default_rng(0).standard_normal((150, 8))
    costs = tuple(1.0 if other == kind else 1e6 for other in sliced.KINDS)
    with mock.patch.dict(sliced.ENTRY_COSTS, {name: costs}), blocks_of(None):
        A = stored(matrix, name)
    assert sliced.is_mostly_irregular(A.matrix.storage.sliced) == (kind in ("windows", "scattered"))
    with mock.patch("pcg.matrices.stored.is_mostly_irregular", return_value=is_copied):
        assert np.array_equal(multiply(A, X), by_columns(matrix, X))


@every_set
def test_a_grid_in_bands(name):
    matrix = generated("diffusion3d:13", 1)
    X = np.random.default_rng(0).standard_normal((matrix.shape[0], 12))
    assert np.array_equal(multiply(stored(matrix, name), X), by_columns(matrix, X))


@on_ranks(2, 3)
def test_borders_and_halos(comm):
    for seed, size in enumerate(every_storage * 2):
        matrix = nodal_matrix(150, size or 1, seed, reach=20, removed=0.1, dtype=complex if seed > 7 else float)
        X = np.random.default_rng(seed).standard_normal((matrix.shape[0], 11))
        with blocks_of(size), on_network(1e-3 * (seed % 2)):
            A = pcg.DistributedMatrix.from_root(matrix, comm)
        assert np.array_equal(A @ mine(A, X), by_columns(A, mine(A, X)))
        assert np.allclose(A @ mine(A, X), mine(A, matrix @ X), rtol=0, atol=1e-12)


@every_set
@given(
    n=st.integers(1, 300),
    size=st.sampled_from(every_storage),
    width=st.sampled_from(PANEL_WIDTHS),
    exact=st.booleans(),
    seed=seeds,
)
def test_active_columns_get_the_bits_of_single_vectors_and_the_others_stay(name, n, size, width, exact, seed):
    rng = np.random.default_rng(seed)
    with blocks_of(size):
        A = stored(sparse.csr_array(random_spd(n, seed, 3 / n)), name)
    work = Workspace(A.domain)
    x, y, z, W = work.vector(), work.vector(), work.vector(), diagonal_map(work.vector(rng.random(n)))

    def formulas():
        x[:] = x - 0.3 * (y + z) + 0.7 * x
        z[:] = A.map @ x
        y[:] = W @ z
        y[:] = 1.1 * y
        return x @ z, (x - z) @ y

    trace, dots = work.trace(formulas)
    work._reduction(trace, dots, exact)
    panels, runner = {id(v.padded): panel_like(v.padded, width) for v in (x, y, z)}, PanelRunner(work.reducer, width)
    passes = PanelPasses(group_into_passes(trace.lines, True), runner, lambda vector: panels[id(vector)])
    before, active = rng.standard_normal((3, n, width)), np.flatnonzero(rng.random(width) < 0.6).tolist()
    # What lies in an idle column must reach no other.
    before[:, :, [column for column in range(width) if column not in active][::2]] = np.nan
    for panel, values in zip(panels.values(), before, strict=True):
        panel[:n] = values
    runner.activate(active)
    passes.run()

    expected, single = before.copy(), work.sweep(formulas, exact)
    for column in active:
        x.local[:], y.local[:], z.local[:] = before[:, :, column]
        sums = [op.sum[column] for op in passes.ops if op.is_dot]
        sums = A.domain.kernels.round_sums(np.array(sums)) if exact else np.ravel(sums).tolist()
        assert sums == list(single().reduce())
        expected[:, :, column] = x.values, y.values, z.values
    assert np.array_equal([panel[:n] for panel in panels.values()], expected, equal_nan=True)
