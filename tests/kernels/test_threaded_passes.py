"""Passes and set-ups on several threads, against SciPy and against one thread. ThreadSanitizer runs these too."""

import os
import threading
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_systems import conducting, elastic_body, normal, picture, with_phases
from scipy import sparse
from storages import blocks_of, every_storage, nodal_matrix, random_blocks
from support import on_panels, on_threads

import pcg
from pcg.kernels import available_kernels, block_loops, threads
from pcg.kernels.compiled import instruction_sets
from pcg.kernels.layout import panel_like
from pcg.matrices.rows import RowBlock
from pcg.matrices.stored import StoredMatrix, Structure
from pcg.parallel.comm import ALONE
from pcg.parallel.ghosts import GhostMap
from pcg.space.column_map import ColumnMap
from pcg.space.maps import product_map
from pcg.space.operators import stored_operator
from pcg.space.panels import PanelPasses, PanelRunner
from pcg.space.passes import group_into_passes
from pcg.space.workspace import Execution, Workspace

seeds = st.integers(0, 2**32)


def stored(matrix, name, size):
    with mock.patch.dict(os.environ, PCG_KERNELS=name), blocks_of(size):
        return stored_operator(RowBlock.from_whole(matrix, reorder=False))


@pytest.mark.parametrize("name", instruction_sets())
@pytest.mark.parametrize("size", every_storage)
@settings(max_examples=6)
@given(
    rows=st.integers(1500, 7000),
    unknowns=st.sampled_from([1, 2, 3, 6]),
    reach=st.sampled_from([2, 100, 10_000]),
    removed=st.sampled_from([0, 0.1]),
    exact=st.booleans(),
    seed=seeds,
)
def test_a_pass_has_scipys_vectors_and_the_sums_of_one_thread(name, size, rows, unknowns, reach, removed, exact, seed):
    matrix = nodal_matrix(rows // unknowns, unknowns, seed, reach, 0.1, removed)
    u, v = np.random.default_rng(seed).standard_normal((2, matrix.shape[0]))
    updated, sums = u - 0.7 * v + 0.3 * u, set()
    A = stored(matrix, name, size)
    work = Workspace(A.domain, Execution(exact))
    x, y, image = work.vector(), work.vector(v), work.vector()

    def formulas(a):
        x[:] = x - a * y + 0.3 * x
        before = x @ y
        image[:] = A.map @ x
        image[:] = y - image
        return before, (image - x) @ image

    for count in (1, 2, 3, 7):
        with on_threads(count):
            sweep = work.sweep(formulas)
            # The second run finds what the first has left in the rings and the sums.
            for _ in range(2):
                x.local[:] = u
                sums.add(sweep(0.7).reduce())
                assert np.array_equal(image.local, v - matrix @ updated)
    assert len(sums) == 1 and sums.pop()[0] == pytest.approx(updated @ v, abs=1e-9)


@pytest.mark.parametrize("name", instruction_sets())
@pytest.mark.parametrize("size", every_storage)
def test_panels_have_scipys_bits(name, size):
    matrix = nodal_matrix(6000 // (size or 1), size or 1, 0, reach=300, removed=0.1)
    X = np.random.default_rng(0).standard_normal((matrix.shape[0], 11))
    with on_threads(3):
        A = stored(matrix, name, size)
        images = ColumnMap().image(A.domain, lambda work: A.map, X)
    assert np.array_equal(images, np.transpose([matrix @ x for x in X.T]))


@pytest.mark.parametrize("name", available_kernels())
@settings(max_examples=15)
@given(nodes=st.integers(1, 500), tall=st.integers(1, 8), wide=st.sampled_from([1, 3, 6]), seed=seeds)
def test_a_transfer_in_short_columns_has_scipys_bits(name, nodes, tall, wide, seed):
    rng = np.random.default_rng(seed)
    blocks = random_blocks(rng, nodes, 30, (tall, wide), 0.2)
    blocks.round_to_singles()
    columns, kernels = GhostMap(ALONE, np.array([0, 30 * wide]), np.zeros(0, int)), available_kernels()[name]
    with on_threads(3):
        rows, starts = block_loops.in_singles(blocks), np.array([0, nodes * tall])
        P = StoredMatrix(starts, rows, columns, kernels, Structure.RECTANGULAR, plain=True)
        fine = P.domain._replace(starts=(0, nodes * tall), layout=P.domain.layout._replace(rows=nodes * tall))
        work, X = Workspace(fine), rng.standard_normal((30 * wide, 4))
        source, target = work.vector(X[:, 0], P.domain), work.vector()
        target.padded[:] = np.nan

        def apply():
            target[:] = product_map(P) @ source

        work.sweep(apply)()
        panels = {id(each.padded): panel_like(each.padded, 4) for each in (source, target)}
        panels[id(source.padded)][: len(X)] = X
        passes = group_into_passes(work.trace(apply)[0].lines, True)
        PanelPasses(passes, PanelRunner(work.reducer, 4), lambda array: panels[id(array)]).run()
    expected = np.pad([blocks.as_csr() @ x for x in X.T], ((0, 0), (0, len(target.padded) - nodes * tall)))
    assert np.array_equal(target.padded, expected[0]) and np.array_equal(panels[id(target.padded)], expected.T)


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return sparse.csr_array(matrix[order][:, order])


SYSTEMS = {
    "a medium with jumps": lambda: (conducting(70, contrast=1e4), None),
    "classical coarsening": lambda: (picture(60, 0, 1e-6)[0], None),
    "an elastic body": lambda: elastic_body(16, 9, 8),
    "complex entries": lambda: (with_phases(conducting(45)), None),
    "a poor order": lambda: (shuffled(conducting(145)), None),
}


def sequence_of_solves(A, coordinates):
    """Set up, solve, update twice, and solve for columns."""
    n = A.shape[0]
    solver = pcg.Solver(A, "amg", coordinates=coordinates, maxiter=12)
    results = [solver.solve(normal(n))]
    for factor in (2, 4):
        solver.update(factor * A)
        results.append(solver.solve(normal(n, factor)))
    with on_panels():
        results += solver.solve_many(normal((n, 5)))
    return [(each.x.tobytes(), each.residual_norms.tobytes(), each.error_estimate) for each in results]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SYSTEMS)
def test_set_ups_updates_and_solves_have_the_bits_of_one_thread(name):
    system = SYSTEMS[name]()
    with on_threads(1):
        expected = sequence_of_solves(*system)
    for count in (2, 3, 7):
        with on_threads(count):
            assert sequence_of_solves(*system) == expected


def test_parts_run_side_by_side_and_the_first_error_comes_back():
    # No part gets past this unless all three run at once. The first waits until the workers have begun theirs.
    barrier = threading.Barrier(3, timeout=60)
    assert len(set(threads.on_threads(lambda part: (barrier.wait(), threading.get_ident())[1], range(3)))) == 3
    with pytest.raises(ZeroDivisionError):
        threads.on_threads(lambda part: 1 / part, [1, 2, 0, 3])
    assert threads.on_threads(lambda part: sum(threads.on_threads(abs, [part, -1])), [1, 2]) == [2, 3]


@given(seed=seeds, density=st.sampled_from([0.02, 0.3]), spare=st.sampled_from([-1000, -1, 0, 1000]))
def test_a_product_stops_at_the_same_size_on_any_threads(seed, density, spare):
    rng = np.random.default_rng(seed)
    factors = random_blocks(rng, 200, 30, (1, 1), density), random_blocks(rng, 30, 100, (1, 1), density)
    whole = block_loops.product(factors, 10**9)
    most = max(len(whole.columns) + spare, 0)
    with on_threads(7):
        product = block_loops.product(factors, most)
    assert product is None if most < len(whole.columns) else all(map(np.array_equal, product, whole))
