"""Our KSP and our PC never report a wrong x as converged where PETSc's own do not. `make test-petsc` runs these."""

import warnings

import numpy as np
from hidden_errors import LARGE_ROWS, cooled_plate, drawn, family, ringed_pocket
from petsc_support import CONTEXTS, as_mat, as_vec, ours, petsc, solver
from sample_systems import distance, laplacian, normal, rod, with_empty_rows
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import joined, on_ranks, shared_system

import pcg

MULTIGRID = {"pc_type": "python", "pc_python_type": "pcg.petsc.Multigrid"}
ICC = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
JACOBI, NO_PC = {"pc_type": "jacobi"}, {"pc_type": "none"}


def answer(A, b, options, P=None):
    """Whether the reason is positive, and x."""
    with warnings.catch_warnings(action="ignore"):
        ksp, x = solver(P or A, options), A.createVecRight()
        ksp.setOperators(A, P or A)
        ksp.solve(as_vec(b, A), x)
    found = ksp.getConvergedReason() > 0, joined(A.comm.tompi4py(), x.array)
    ksp.destroy()
    return found


def as_shell(A):
    class Product:
        def mult(self, mat, x, y):
            A.mult(x, y)

    shell = petsc().Mat().createPython(A.getSizes(), Product(), comm=A.comm)
    shell.setUp()
    return shell


def assert_never_wrong(comm, count):
    for kind, seed in family(count):
        whole, b, exact = drawn(kind, seed)
        A = as_mat(whole, comm)
        for rtol in (1e-5, 1e-8):
            for pc in (NO_PC, JACOBI, ICC, MULTIGRID):
                case, options = (kind, seed, rtol, pc), ours("HSCG", ksp_rtol=rtol, **pc)
                converged, x = answer(A, b, options)
                assert not converged or distance(x, exact) < 0.1, case
                if pc is MULTIGRID and rtol == 1e-8:
                    assert converged and distance(x, exact) < 1e-3, case
                if not converged:
                    their_success, their_x = answer(A, b, {"ksp_type": "cg", "ksp_rtol": rtol, **pc})
                    assert not their_success or distance(x, exact) < 0.1 or distance(their_x, exact) > 0.1, case
                if kind in LARGE_ROWS and pc is not MULTIGRID:
                    converged, x = answer(as_shell(A), b, options, A)
                    assert not converged or distance(x, exact) < 0.1, case


@on_ranks(1)
def test_the_whole_family(comm):
    assert_never_wrong(comm, 207)


@on_ranks(2)
def test_one_system_of_each_kind_on_ranks(comm):
    assert_never_wrong(comm, 9)


@on_ranks(1, 2)
def test_large_rows_in_a_stored_a_dense_or_a_shell_mat(comm):
    names = "contact", "penalty-among-springs", "identity-soft", "identity-stiff"
    for number, (whole, b) in enumerate([cooled_plate(), *map(shared_system, names)]):
        A, exact = as_mat(whole, comm), spsolve(whole, b)
        for mat in (A, A.convert("dense", petsc().Mat()), as_shell(A)):
            for pc in (JACOBI, ICC):
                for norm in ("preconditioned", "unpreconditioned", "natural"):
                    converged, x = answer(mat, b, ours("HSCG", ksp_rtol=1e-8, ksp_norm_type=norm, **pc), A)
                    assert converged and distance(x, exact) < 1e-4, (number, mat.getType(), pc, norm)


@on_ranks(1, 2)
def test_every_class_goes_on_until_the_pocket_has_its_head(comm):
    whole, b = ringed_pocket(tight=1e-7)
    for context in CONTEXTS:
        converged, x = answer(as_mat(whole, comm), b, ours(context))
        assert converged and np.allclose(x, 100, atol=0.01), context


@on_ranks(1)
def test_a_nest_with_a_penalty(comm):
    whole, b, exact = rod()
    blocks = [as_mat(whole, comm), None], [None, as_mat(2 * whole, comm)]
    converged, x = answer(petsc().Mat().createNest(blocks, comm=comm), np.r_[b, b], ours("HSCG", ksp_rtol=1e-8))
    assert converged and distance(x, np.r_[exact, exact / 2]) < 1e-6


@on_ranks(1, 2)
def test_an_indefinite_matrix_gives_a_right_x_or_a_negative_reason(comm):
    for side, shift in ((30, 0.05), (30, 0.021), (30, 0.5), (60, 0.006), (60, 0.05), (12, 0.2), (60, 1.7)):
        whole, b = laplacian(side) - shift * sparse.eye_array(side**2), np.ones(side**2)
        for options in ({"ksp_type": "cg"}, {"ksp_type": "gmres"}, ours("HSCG")):
            converged, x = answer(as_mat(whole, comm), b, options | MULTIGRID | {"ksp_max_it": 200})
            assert not converged or distance(x, spsolve(whole.tocsc(), b)) < 0.01, (side, shift, options)


@on_ranks(1, 2)
def test_an_sbaij_mat_of_which_only_the_upper_half_was_set(comm):
    PETSc, whole = petsc(), sparse.csr_array(sparse.kron(laplacian(8), [[2.0, 1], [1, 2]]))
    A = PETSc.Mat().createSBAIJ((128, 128), 2, nnz=(5, 5), comm=comm)
    upper = sparse.coo_array(sparse.triu(whole))
    for row, column, value in zip(upper.row, upper.col, upper.data, strict=True):
        if row in range(*A.getOwnershipRange()):
            A[row, column] = value
    A.assemble()
    b = normal(128)
    found = joined(comm, pcg.solve(A, as_vec(b, A), M="amg").x.array)
    converged, x = answer(A, b, ours("HSCG", ksp_rtol=1e-9))
    assert converged and max(distance(each, spsolve(whole, b)) for each in (x, found)) < 1e-6


@on_ranks(1, 2)
def test_rows_that_are_empty_only_in_the_preconditioning_mat(comm):
    whole, b = laplacian(), normal(400)
    P = as_mat(with_empty_rows(whole, np.arange(0, 400, 37)), comm)
    for options in ({"ksp_type": "cg"}, {"ksp_type": "gmres"}, ours("HSCG")):
        converged, x = answer(as_mat(whole, comm), b, options | MULTIGRID | {"ksp_rtol": 1e-9}, P)
        assert converged and distance(x, spsolve(whole, b)) < 1e-6


@on_ranks(1, 2)
def test_other_sparse_types_are_copied(comm):
    whole, b = laplacian(), normal(400)
    for kind in ("aijperm", "aijsell", "aijcrl"):
        A = as_mat(whole, comm)
        A.convert(("seq" if comm.size == 1 else "mpi") + kind)
        converged, x = answer(A, b, {"ksp_type": "cg", "ksp_rtol": 1e-9, **MULTIGRID})
        assert converged and distance(x, spsolve(whole, b)) < 1e-6, kind
