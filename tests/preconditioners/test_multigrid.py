"""What the cycle is, and what it does for the systems that people have."""

import doctest
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from sample_systems import (
    assembled,
    assert_solved,
    elastic_body,
    inclusions,
    laplacian,
    normal,
    solved_by_all,
    with_empty_rows,
    with_phases,
)
from scipy import sparse
from scipy.sparse import linalg
from storages import nodal_matrix
from support import generated, mine, on_ranks, shared_matrix

import pcg
from pcg.analysis.step_profile import profile_steps
from pcg.interfaces import multigrid as interface
from pcg.interfaces.vector_arguments import as_near_null
from pcg.variants import VARIANTS

PAPERS = ["bcsstk03", "bcsstk14", "bcsstk15", "bcsstk16", "bcsstk17", "bcsstk18", "bcsstk27"]


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return pcg.multigrid(*arguments, **options)


def summary(M):
    return M._updatable.hierarchy.summary


def steps(A, M, **options):
    result = pcg.solve(A, normal(A.shape[0]), M=M, **options)
    assert result.converged, result.reason
    return result.iterations


def gram(n, seed, length):
    """Positive definite, but far from diagonally dominant, and with entries of both signs."""
    rng = np.random.default_rng(seed)
    columns = (np.arange(n)[:, None] + rng.integers(0, 12, (n, length))).ravel() % n
    factor = sparse.csr_array((rng.standard_normal(n * length), (np.repeat(np.arange(n), length), columns)), (n, n))
    return factor @ factor.T + 1e-6 * sparse.identity(n)


KINDS = {
    "gram": lambda seed: gram(252, seed, 2 + seed % 7),
    "nodal": lambda seed: nodal_matrix(84, 3, seed, dropped=0.2),
    "complex": lambda seed: with_phases(laplacian(12), seed, spread=seed % 3),
    "inclusions": lambda seed: inclusions(seed, 1e6, m=18),
    "elastic": lambda seed: elastic_body(12, 11, seed=seed)[0],
    "direct": lambda seed: gram(60, seed, 4),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**31),
    decades=st.sampled_from([0, 1]),
    modes=st.integers(0, 3),
    size=st.sampled_from([None, 1, 2]),
    coarsening=st.sampled_from(["aggregation", "classical"]),
    sweeps=st.sampled_from([None, 1, 5]),
)
def test_m_is_symmetric_and_positive_definite_whatever_its_modes(kind, seed, decades, modes, size, coarsening, sweeps):
    rng, A = np.random.default_rng(seed), KINDS[kind](seed)
    scales = sparse.diags_array(10 ** rng.uniform(-decades, decades, A.shape[0]))
    A = scales @ A @ scales
    A = sparse.csr_array((A + A.conj().T) / 2)
    if coarsening == "classical":
        modes, size = min(modes, 1), None
    near_null = rng.standard_normal((A.shape[0], modes)) if modes else None
    M = quietly(A, near_null=near_null, block_size=size, coarsening=coarsening, sweeps=sweeps)
    factor = np.linalg.cholesky(A.toarray())
    similar = factor.conj().T @ np.transpose([M @ column for column in factor.T])
    np.testing.assert_allclose(similar, similar.conj().T, rtol=0, atol=1e-8)
    eigenvalues = np.linalg.eigvalsh(similar)
    assert eigenvalues[0] > 0 and eigenvalues[-1] < 1 + 1e-8


def test_m_is_linear_to_rounding_and_has_no_inner_product():
    A = pcg.DistributedMatrix.from_root(laplacian(60), MPI.COMM_SELF)
    M, u, v = pcg.multigrid(A), normal(3600, 1), normal(3600, 2)
    assert np.linalg.norm(M @ (u + 3 * v) - M @ u - 3 * (M @ v)) < 1e-14 * np.linalg.norm(M @ v)
    assert profile_steps(A._reduced.operator, VARIANTS["gvcg"], 2, M._updatable)["reductions"] == 1


@pytest.mark.parametrize("name", PAPERS)
def test_every_variant_converges_on_the_papers_matrices(name):
    whole = shared_matrix(name)
    A, b = pcg.DistributedMatrix.from_root(whole, MPI.COMM_SELF), whole @ normal(whole.shape[0])
    M = quietly(A)
    if name == "bcsstk18":
        # Its x is wrong by 1% when the residual is met, which M r shows.
        warnings.filterwarnings("ignore", "the matrix's rows differ in scale")
    if name not in ("bcsstk03", "bcsstk14", "bcsstk16"):
        warnings.filterwarnings("ignore", "multigrid converges slowly")
    for variant in VARIANTS:
        result = pcg.solve(A, b, variant, M=M, refine=variant not in ("hscg", "cgcg"))
        assert result.converged and np.linalg.norm(b - whole @ result.x) <= 1e-8 * np.linalg.norm(b), variant
    assert pcg.solve(A, b, M=M).iterations < pcg.solve(A, b, M="jacobi").iterations


def test_the_steps_hardly_grow_with_the_grid():
    small, large = (steps(generated(f"diffusion3d:{side}"), "amg") for side in (16, 64))
    assert large <= 1.5 * small < 25


@pytest.mark.parametrize("cells", [(40, 10), (24, 4, 4)])
def test_rigid_motions_save_steps_and_the_note_asks_for_them(cells):
    A, nodes = elastic_body(*cells)
    with pytest.warns(RuntimeWarning, match=f"found {len(cells)} unknowns a node.*coordinates"):
        without = steps(A, "amg")
    rigid = steps(A, pcg.multigrid(A, nodes))
    assert rigid < 30 and 1.3 * rigid < without
    assert abs(steps(A, pcg.multigrid(A, 1e-3 * nodes + 1e6)) - rigid) <= 1
    assert steps(A, pcg.multigrid(A, np.pad(nodes, [(0, 0), (0, 3 - len(cells))]))) == rigid


@pytest.mark.parametrize(("dimension", "size"), [(2, 2), (2, 3), (3, 3), (3, 6)])
def test_rigid_motions_strain_no_beam(dimension, size):
    rng = np.random.default_rng(0)
    nodes = rng.standard_normal((3, dimension))
    A = pcg.DistributedMatrix.from_root(np.eye(3 * size), MPI.COMM_SELF)
    vectors = np.array(as_near_null(A, A._reduced.domain, nodes).vectors)
    assert np.linalg.matrix_rank(vectors) == len(vectors) == 3 * (dimension - 1)
    for first, second, _ in vectors.reshape(-1, 3, size):
        moved, span = (np.pad(each[:dimension], (0, 3 - dimension)) for each in (second - first, nodes[1] - nodes[0]))
        assert abs(moved @ span) < 1e-14
        if size > dimension:
            angles = first[3:] if dimension == 3 else [0, 0, first[2]]
            np.testing.assert_allclose(moved, np.cross(angles, span), rtol=0, atol=1e-14)


def test_near_null_vectors_serve_a_matrix_that_was_scaled():
    rng = np.random.default_rng(0)
    scales = rng.choice([-1, 1], 2500) * rng.uniform(0.2, 5, 2500)
    A = sparse.csr_array(laplacian(50) * np.outer(scales, scales))
    with pytest.warns(RuntimeWarning, match="scaled, give its near_null"):
        assert steps(A, pcg.multigrid(A, near_null=1 / scales)) < 22 < 44 < steps(A, "amg")


@pytest.mark.parametrize("cells", [(40, 10), (24, 4, 4)])
def test_near_null_vectors_serve_a_body_whose_nodes_have_lost_unknowns(cells):
    whole, nodes = elastic_body(*cells)
    domain = pcg.DistributedMatrix.from_root(whole, MPI.COMM_SELF)._reduced.domain
    motions = np.transpose(as_near_null(None, domain, nodes).vectors)
    # The face y = 0 slides.
    kept = np.setdiff1d(np.arange(whole.shape[0]), len(cells) * np.flatnonzero(nodes[:, 1] < 0.5)[1:] + 1)
    A = whole[kept][:, kept]
    M = pcg.multigrid(A, near_null=motions[kept])
    assert summary(M).block_size == 1 and summary(M).complexity < 1.8 and steps(A, M) < 45


def test_stretched_elements_coarsen_along_their_short_side():
    stiffness, mass = (
        sparse.diags_array(row, offsets=[-1, 0, 1], shape=(80, 80)) for row in ([-1.0, 2, -1], [1.0, 4, 1])
    )
    assert steps(sparse.csr_array(sparse.kron(stiffness, mass) + 1e-4 * sparse.kron(mass, stiffness)), "amg") < 30


@pytest.mark.parametrize(
    ("matrix", "size"),
    [
        (lambda: laplacian(24), 1),
        (lambda: generated("diffusion3d:12"), 1),
        (lambda: sparse.kron(laplacian(12), np.eye(3)), 3),
        (lambda: sparse.kron(laplacian(12), np.eye(6) + 1), 6),
        (lambda: with_phases(sparse.kron(laplacian(12), np.eye(2) + 1)), 2),
        (lambda: with_empty_rows(elastic_body(6, 5, 5)[0], np.arange(1, 300, 3)), 3),
    ],
)
def test_the_block_size_is_found(matrix, size):
    assert summary(quietly(matrix())).block_size == size


@pytest.mark.parametrize("A", [sparse.diags_array(1.0 + np.arange(900)), abs(laplacian(30)) + sparse.identity(900)])
def test_a_matrix_that_does_not_coarsen_gets_the_smoother_and_a_note(A):
    with pytest.warns(RuntimeWarning, match="does not coarsen.*smoother"):
        M = pcg.multigrid(A)
    assert "only smoothed" in str(M) and steps(A, M) < 20


def test_a_network_does_not_fill_in():
    rng, n = np.random.default_rng(0), 30_000
    random = sparse.csr_array((np.ones(4 * n), (np.arange(4 * n) % n, rng.integers(0, n, 4 * n))), (n, n))
    hub = sparse.csr_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n)) + sparse.eye_array(n, k=1)
    for links in (random, hub):
        A = sparse.csr_array(sparse.csgraph.laplacian(links + links.T) + 1e-3 * sparse.identity(n))
        M = quietly(A)
        assert summary(M).complexity < 3 and steps(A, M) < 60


@on_ranks(1, 2)
def test_fixed_unknowns(comm):
    import skfem

    for kind in ("scalar", "elastic"):
        _, A, b, boundary, values = assembled(kind)
        exact = skfem.solve(*skfem.condense(A, b, values, D=boundary))
        notes = ["the matrix fixes"] + ["3 unknowns a node"] * (kind == "elastic")
        for impose in (skfem.enforce, skfem.penalize):
            results = solved_by_all(comm, *impose(A, b, values, D=boundary), notes=notes, M="amg", refine=True)
            assert_solved(results, exact, 1e-6)
            assert results[0].iterations < 30


@on_ranks(1, 2)
def test_singular_negative_and_complex_matrices(comm):
    x = normal(1600) - normal(1600).mean()
    neumann, turned = laplacian(40, neumann=True), with_phases(laplacian(40))
    for A, exact, options in (
        (neumann, x, {"null_space": "constant"}),
        (-neumann, x, {"null_space": "constant"}),
        (-laplacian(40), x, {}),
        (1e140 * laplacian(40), x, {}),
        (1e-140 * laplacian(40), x, {}),
        (turned, x + 1j, {}),
        (-turned, x + 1j, {}),
    ):
        results = solved_by_all(comm, A, A @ exact, M="amg", rtol=1e-10, **options)
        assert_solved(results, exact, 1e-7)
        assert max(result.iterations for result in results) < 30


def test_a_null_space_that_is_not_declared_does_no_harm():
    free, nodes = elastic_body(10, 5, 5, clamped=False)
    pieces = sparse.block_diag([laplacian(m, neumann=True) for m in (2, 2, 3, 30, 9)])
    for A, coordinates in ((free, nodes), (pieces, None), (laplacian(8, neumann=True), None)):
        result = pcg.solve(A, A @ normal(A.shape[0]), M=pcg.multigrid(A, coordinates), rtol=1e-11)
        assert result.converged and result.iterations < 30 and np.abs(result.x).max() < 100


def test_an_indefinite_matrix_is_still_found_out():
    for m in (10, 40):
        A = laplacian(m) - 0.5 * sparse.identity(m * m)
        assert pcg.solve(A, normal(m * m), M=quietly(A)).reason == "not positive definite"


def test_it_serves_scipys_solvers_and_other_matrices():
    A, b = laplacian(50), normal(2500)
    M = pcg.multigrid(A)
    penalized = A + sparse.diags_array(1e30 * (np.arange(2500) % 77 == 0))
    for matrix, rhs, its_m in ((A, b, M), (A, b + 1j * b[::-1], M), (penalized, b, quietly(penalized))):
        x, info = linalg.cg(matrix, rhs, rtol=1e-9, maxiter=30, M=its_m)
        assert info == 0 and np.linalg.norm(rhs - matrix @ x) < 1e-8 * np.linalg.norm(rhs)
    assert linalg.gmres(A, b, maxiter=2, M=M)[1] == linalg.minres(A, b, maxiter=30, M=M)[1] == 0
    assert steps(A + 0.01 * sparse.identity(2500), M) < 40
    assert pcg.cg(A.toarray(), b, "Mb", M="amg", maxiter=15)[1] == 0


@on_ranks(2)
def test_one_set_up_serves_many_solves_and_a_changed_matrix(comm):
    whole = laplacian(50)
    A, changed = (pcg.DistributedMatrix.from_root(factor * whole, comm) for factor in (1, 2))
    M, b = pcg.multigrid(A), mine(A, normal(2500))
    first = pcg.solve(A, b, "gvcg", M=M, reproducible=True)
    assert first.converged and first.iterations < 22
    # By the last of these the transfers have moved to another storage.
    for _ in range(40):
        assert np.array_equal(pcg.solve(A, b, "gvcg", M=M, reproducible=True).x, first.x)
    assert np.array_equal(2 * pcg.solve(changed, b, "gvcg", M=M, reproducible=True).x, first.x)


def test_a_variant_may_precondition_a_vector_in_place():
    def in_place(space):
        @space.sweep
        def both_ways():
            space.z[:] = space.M @ space.r
            space.p[:] = space.r
            space.p[:] = space.M @ space.p

        both_ways()
        assert np.array_equal(space.p.local, space.z.local)
        yield from VARIANTS["hscg"](space)

    assert steps(laplacian(30), "amg", variant=in_place) < 22


NODES = normal(24).reshape(8, 3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"coordinates": NODES.T}, "transpose"),
        ({"coordinates": NODES[:7]}, "7 nodes do not fit 24 rows"),
        ({"coordinates": NODES[:0]}, "no node"),
        ({"coordinates": NODES[None]}, "shape"),
        ({"coordinates": NODES * np.nan}, "finite"),
        ({"coordinates": NODES * 1j}, "real"),
        ({"coordinates": NODES * 0}, "one point"),
        ({"coordinates": "nodes.txt"}, "numbers"),
        ({"coordinates": NODES, "block_size": 2}, "block size of 2"),
        ({"coordinates": NODES, "near_null": np.ones(24)}, "not both"),
        ({"near_null": np.ones(23)}, "near_null has length 23"),
        ({"near_null": np.zeros(24)}, "near_null is zero"),
        ({"near_null": np.full(24, np.inf)}, "not finite"),
        ({"near_null": np.ones(24) * 1j}, "complex"),
        ({"block_size": 5}, "does not divide"),
        ({"block_size": 0}, "whole number"),
        ({"block_size": 1.5}, "whole number"),
    ],
)
def test_bad_modes(options, cause):
    with pytest.raises(pcg.InputError, match=cause):
        pcg.multigrid(np.eye(24), **options)


def test_an_operator_is_refused():
    operator = linalg.aslinearoperator(np.eye(3))
    for call in (lambda: pcg.multigrid(operator), lambda: pcg.solve(operator, np.ones(3), M="amg")):
        with pytest.raises(pcg.InputError, match="needs a stored matrix"):
            call()


def test_the_docstrings_example():
    assert tuple(doctest.testmod(interface)) == (0, 3)
