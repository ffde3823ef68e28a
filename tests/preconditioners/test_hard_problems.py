"""Multigrid where coefficients jump, nodes are unusual or levels fill in, and its three settings."""

import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
from sample_systems import (
    distance,
    elastic_body,
    laplacian,
    normal,
    picture,
    rigid_motions_of,
    scaled_by,
    with_conductivities,
    with_phases,
)
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from support import joined, mine, on_ranks, shared, shared_matrix, steps_to

import pcg
from pcg.matrices import ordering

pytestmark = pytest.mark.filterwarnings("ignore:the matrix's rows differ in scale")


def summary(M):
    return M._updatable.hierarchy.summary


def steps(A, M):
    """To the tolerance, for b = A x with a random x. The solve must also find that x, for which it may go on."""
    x = normal(A.shape[0])
    result = pcg.solve(A, A @ x, M=M)
    assert result.converged and distance(result.x, x) < 1e-2
    return min(steps_to(result.residual_norms, 1e-8 * np.linalg.norm(A @ x)), result.iterations)


def patches(side, contrast, seed):
    is_stiff = np.random.default_rng(seed).random((side // 5,) * 2) < 0.5
    return with_conductivities(np.where(is_stiff, contrast, 1.0).repeat(5, axis=0).repeat(5, axis=1))


def normal_equations(n):
    rng = np.random.default_rng(0)
    X = sparse.csr_array((rng.standard_normal(4 * n), (np.arange(4 * n) // 4, rng.integers(0, n, 4 * n))), (n, n))
    return sparse.csr_array(X.T @ X + sparse.identity(n))


def weighted_network(n):
    rng = np.random.default_rng(0)
    weights = np.exp(3 * rng.standard_normal(4 * n))
    links = sparse.csr_array((weights, (np.arange(4 * n) % n, rng.integers(0, n, 4 * n))), (n, n))
    return sparse.csr_array(sparse.csgraph.laplacian(links + links.T) + 1e-3 * sparse.identity(n))


@pytest.mark.parametrize("contrast", [1e2, 1e5, 1e8])
def test_aggregation_holds_on_patches_of_two_materials(contrast):
    for seed in range(3):
        A = patches(150, contrast, seed)
        M = pcg.multigrid(A)
        assert summary(M).coarsening == "aggregation" and summary(M).complexity < 1.7 and steps(A, M) <= 25


def test_nodes_and_complex_values_are_aggregated_by_the_same_rule():
    A = patches(100, 1e6, 0)
    for matrix in (A * (1 + 0j), sparse.kron(A, np.eye(2) + 1, format="csr")):
        assert steps(matrix, pcg.multigrid(matrix, block_size=matrix.shape[0] // A.shape[0])) <= 25


@pytest.mark.filterwarnings("ignore:.*went on")
@pytest.mark.parametrize("seed", range(3))
def test_a_medium_that_is_smooth_over_a_few_cells_gets_aggregation(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((150, 150)), 3)
    A = with_conductivities(10 ** (9 * field / np.ptp(field)))
    assert "classical" not in str(M := pcg.multigrid(A)) and steps(A, M) <= 30


def test_a_picture_gets_classical_coarsening():
    for seed in range(3):
        A, _ = picture(150, seed)
        M = pcg.multigrid(A)
        assert "classical coarsening" in str(M) and steps(A, M) <= 20


def test_stretched_cells_keep_aggregation_though_their_coefficients_vary():
    stiffness, mass = (
        sparse.diags_array(row, offsets=[-1, 0, 1], shape=(60, 60)) for row in ([-1.0, 2, -1], [1.0, 4, 1])
    )
    layer = sparse.kron(stiffness, mass) + 1e-4 * sparse.kron(mass, stiffness)
    assert summary(pcg.multigrid(sparse.block_diag([layer, picture(40, 0)[0]]))).coarsening == "aggregation"


@pytest.mark.parametrize("coarsening", ["aggregation", "classical"])
def test_a_diagonal_scaling_changes_no_level(coarsening):
    A = picture(60, 0)[0]
    scales = 2.0 ** np.random.default_rng(0).integers(-30, 30, A.shape[0])
    scaled = scaled_by(A, scales)
    with warnings.catch_warnings(action="ignore"):
        plain, M = (
            pcg.multigrid(A, coarsening=coarsening),
            pcg.multigrid(scaled, None, 1 / scales, coarsening=coarsening),
        )
    r = A @ normal(len(scales))
    assert summary(M).nonzeros == summary(plain).nonzeros and distance(scales * (M @ (scales * r)), plain @ r) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_scaling_that_is_not_told_is_found(seed):
    rng = np.random.default_rng(seed)
    A = with_conductivities(rng.uniform(1, 10, (80, 80)))
    for scales in (A.diagonal() ** -0.5, 10 ** rng.uniform(-1, 1, 6400)):
        assert steps(scaled_by(A, scales), "amg") <= steps(A, "amg") + 5


def test_a_constant_that_is_nearly_right_is_only_smoothed():
    # The diagonal jumps with the material, so a guess from it would be far worse.
    A, is_scaled = patches(80, 1e4, 0), np.random.default_rng(0).random(6400) < 0.04
    A = scaled_by(A, np.where(is_scaled, 1.1, 1))
    assert np.mean(A.sum(axis=1) < -0.01 * A.diagonal()) > 0.1 and steps(A, "amg") < 30


def test_the_elements_of_discontinuous_galerkin_are_no_nodes():
    A = sparse.csr_array(sparse.load_npz(shared("inputs/faults/discontinuous-galerkin.npz")))
    M = pcg.multigrid(A)
    assert summary(M).block_size == 1 and steps(A, M) <= 25


def test_pairs_of_a_scalar_problem_are_no_nodes():
    # Each pair's two rows meet the same pairs, and only their sum maps a constant to zero.
    A = sparse.kron(laplacian(20), np.eye(2)) + sparse.kron(sparse.identity(400), [[1.0, -1.0], [-1.0, 1.0]])
    assert summary(pcg.multigrid(A)).block_size == 1


def test_nodal_blocks_serve_a_shell():
    A = shared_matrix("bcsstk14")
    with pytest.warns(RuntimeWarning, match="found 6 unknowns a node"):
        M = pcg.multigrid(A)
    assert pcg.solve(A, np.ones(A.shape[0]), M=M).iterations <= 60


def test_the_axes_of_each_node_may_be_any():
    body, nodes = elastic_body(12, 5, 5)
    blocks = np.eye(3) + 0.9 * np.random.default_rng(0).uniform(-1, 1, (len(nodes), 3, 3))
    axes = sparse.block_diag([sparse.coo_array(block) for block in blocks], "csc")
    A, motions = axes.T @ body @ axes, spsolve(axes, rigid_motions_of(nodes))
    A = sparse.csr_array(A + A.T)
    assert pcg.solve(A, normal(A.shape[0]), M=pcg.multigrid(A, near_null=motions, block_size=3)).iterations < 28


@pytest.mark.parametrize("cells", [(40, 40), (12, 8, 8)])
def test_stretched_cells_of_a_body_take_few_steps(cells):
    A, nodes = elastic_body(*cells, stretch=10)
    M = pcg.multigrid(A, nodes)
    assert steps(A, M) <= 20 and summary(M).complexity < 2.2


@on_ranks(1, slow=3)
def test_unknowns_that_are_ordered_by_component(comm):
    for cells in ((30, 12), (14, 4, 4)):
        body, nodes = elastic_body(*cells)
        by_node, b = np.arange(body.shape[0]).reshape(nodes.shape), normal(body.shape[0])
        usual = pcg.solve(body, b, M=pcg.multigrid(body, nodes))
        own = np.array_split(np.arange(len(nodes)), comm.size)[comm.rank]
        on_each_rank = joined(comm, by_node[own].T.ravel())
        for order, least_reordered in ((by_node.T.ravel(), 10**6), (by_node.T.ravel(), 0), (on_each_rank, None)):
            whole = body[order][:, order]
            if least_reordered is None:
                A = pcg.DistributedMatrix.from_local_rows(whole[by_node[own].ravel()], comm)
            else:
                with mock.patch.object(ordering, "LEAST_ROWS", least_reordered):
                    A = pcg.DistributedMatrix.from_root(whole, comm)
            solver = pcg.Solver(A, pcg.multigrid(A, nodes[own]))
            result = solver.solve(mine(A, b[order]))
            assert result.iterations <= usual.iterations + 3 and distance(joined(comm, result.x), usual.x[order]) < 1e-6
            for factor in (1.01, 5):
                solver.update(factor * whole[A.rows.start : A.rows.stop])
                assert solver.solve(mine(A, b[order])).iterations <= usual.iterations + 4


@pytest.mark.parametrize("coarsening", ["auto", "aggregation", "classical"])
@pytest.mark.parametrize("make", [normal_equations, weighted_network])
def test_the_whole_hierarchy_is_bounded(make, coarsening):
    A = make(12_000)
    with warnings.catch_warnings(action="ignore"):
        M = pcg.multigrid(A, coarsening=coarsening)
        count = steps(A, M)
    assert sum(summary(M).nonzeros) <= 4 * A.nnz and (count < 35 or coarsening == "classical")


@pytest.mark.parametrize("coarsening", ["aggregation", "classical"])
def test_the_settings_act_and_outlast_updates_and_pickles(coarsening):
    A = with_conductivities(np.exp(normal(3600)).reshape(60, 60))
    usual, careful = (pcg.multigrid(A, coarsening=coarsening, threshold=each) for each in (None, 0.8))
    assert summary(careful).nonzeros[1] != summary(usual).nonzeros[1]
    counts = [steps(A, pcg.multigrid(A, coarsening=coarsening, sweeps=sweeps)) for sweeps in (1, 3, 16)]
    assert counts[0] > counts[1] > counts[2]
    M = pcg.multigrid(laplacian(60, neumann=True) + sparse.identity(3600), coarsening=coarsening, sweeps=16)
    M.update(A + sparse.diags_array([-1e-9] * 2, offsets=[-2, 2], shape=A.shape) + 2e-9 * sparse.identity(3600))
    assert summary(M).coarsening == coarsening and steps(A, pickle.loads(pickle.dumps(M))) <= counts[2] + 1


def test_classical_coarsening_gives_way_to_nodes_with_a_note():
    body, nodes = elastic_body(20, 10)
    for A, coordinates in ((body, nodes), (with_phases(laplacian(20)), None)):
        with pytest.warns(RuntimeWarning, match="classical coarsening is for real scalar problems"):
            assert summary(pcg.multigrid(A, coordinates, coarsening="classical")).coarsening == "aggregation"
    assert summary(pcg.multigrid(body, coarsening="classical")).coarsening == "classical"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("coarsening", each) for each in ("ruge", None, 1, ["auto"])),
        *(("threshold", each) for each in (-0.1, 1.5, np.nan, "0.3", True, 1j)),
        *(("sweeps", each) for each in (0, 17, 2.0, "2", True)),
    ],
)
def test_a_bad_setting(name, value):
    with pytest.raises(pcg.InputError, match=f"{name} must be"):
        pcg.multigrid(np.eye(4), **{name: value})


@on_ranks(3)
def test_a_setting_that_is_bad_or_differs_on_one_rank_is_raised_on_all(comm):
    A = pcg.DistributedMatrix.from_root(laplacian(5), comm)
    for sweeps, cause in ((0, "sweeps must be"), (2, "disagree on sweeps")):
        with pytest.raises(pcg.InputError, match=cause):
            pcg.multigrid(A, sweeps=sweeps if comm.rank == 2 else 1)


@on_ranks(1, 2)
def test_one_note_tells_what_helps_a_slow_solve(comm):
    whole, nodes = elastic_body(10, 6, 6, lame=2000)
    A = pcg.DistributedMatrix.from_root(whole, comm)
    solver, b = pcg.Solver(A, pcg.multigrid(A, None if comm.rank else nodes)), mine(A, normal(whole.shape[0]))
    # Without a tolerance, nobody waits for an answer.
    solver.solve(b, rtol=0, maxiter=100)
    with pytest.warns(RuntimeWarning, match="nearly incompressible solid.*M=.auto. .* a direct solver") as caught:
        assert solver.solve(b).iterations > 100
        solver.update(pcg.DistributedMatrix.from_root(whole + 1e-9 * sparse.identity(whole.shape[0]), comm))
        solver.solve(b)
    assert len(caught) == 1
