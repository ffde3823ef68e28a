"""pcg.petsc.Multigrid, as options choose it. `make test-petsc` and `make test-newest` run this."""

import ctypes
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from petsc_support import CONTEXTS, as_mat, as_vec, ours, petsc, refill, solved, solver
from sample_systems import as_assembled, conducting, distance, elastic_body, normal, rigid_motions_of
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import joined, mine, on_network, on_ranks

import pcg
from pcg.parallel.comm import private_comm
from pcg.parallel.petsc_start import call_petsc
from pcg.preconditioners.base import Updatable
from pcg.preconditioners.multigrid.renewal import Kept
from pcg.preconditioners.multigrid.updatable import UpdatableMultigrid

PC = {"pc_type": "python", "pc_python_type": "pcg.petsc.Multigrid"}
CG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_norm_type": "unpreconditioned", **PC}
FIRST, B = conducting(40), normal(1600)


def multigrid_of(ksp):
    return ksp.getPC().getPythonContext()._updatable


@on_ranks(1, 2)
def test_it_is_pcgs_multigrid_under_any_ksp(comm):
    A, exact = as_mat(as_assembled(FIRST), comm), spsolve(FIRST.tocsc(), B)
    for kind in ("cg", "pipecg", "minres", "gmres", "fgmres", "bicg", "bcgs", "richardson"):
        ksp = solver(A, {"ksp_type": kind, "ksp_rtol": 1e-10, **PC})
        assert distance(solved(ksp, B), exact) < 1e-6 and ksp.getIterationNumber() < (
            150 if kind == "richardson" else 30
        )
    r, image = as_vec(B, A), A.createVecLeft()
    for apply in (ksp.getPC().apply, ksp.getPC().applyTranspose):
        apply(r, image)
        assert np.array_equal(image.array, pcg.multigrid(A) @ r.array)
    assert distance(solved(solver(A, CG), B, transposed=True), exact) < 1e-6


@on_ranks(1, 2)
def test_it_takes_the_block_size_and_the_near_null_space_from_the_mat(comm):
    body, nodes = elastic_body(12, 4, 4)
    A, b, steps = as_mat(body, comm), normal(900), []
    A.setBlockSize(3)
    ksp = solver(A, CG)
    for modes in (3, 6):
        assert distance(solved(ksp, b), spsolve(body.tocsc(), b)) < 1e-6
        assert multigrid_of(ksp).hierarchy.summary[3:5] == (3, modes)
        steps.append(ksp.getIterationNumber())
        basis = np.linalg.qr(rigid_motions_of(nodes))[0]
        A.setNearNullSpace(petsc().NullSpace().create(vectors=[as_vec(each, A) for each in basis.T], comm=comm))
        refill(A, body)
    assert steps[1] < 0.8 * steps[0]


@on_ranks(1, 2)
def test_it_follows_the_mat_and_renews_what_its_counts_call_for(comm):
    A, stretched = as_mat(FIRST, comm), conducting(40, across=1e-4)
    ksp = solver(A, CG)
    solved(ksp, B)
    first = multigrid_of(ksp)
    refill(A, FIRST)
    solved(ksp, B)
    assert multigrid_of(ksp) is first
    changes = [(conducting(40, contrast=1.1), Kept.COARSE_LEVELS), (stretched, Kept.PROLONGATORS), (None, Kept.NOTHING)]
    for changed, expected in changes:
        if changed is not None:
            refill(A, whole := changed)
        assert distance(solved(ksp, B), spsolve(whole.tocsc(), B)) < 1e-6 and multigrid_of(ksp).age.kept == expected
    assert ksp.getIterationNumber() < 30
    ksp.reset()
    ksp.setOperators(as_mat(conducting(30), comm))
    assert distance(solved(ksp, B[:900]), spsolve(conducting(30).tocsc(), B[:900])) < 1e-6


@on_ranks(1, 2)
def test_a_singular_mat_is_solved_with_its_null_space(comm):
    whole, b = conducting(40, contrast=10, held=False), B - B.mean()
    A = as_mat(whole, comm)
    A.setNullSpace(petsc().NullSpace().create(constant=True, comm=comm))
    for options in (CG, ours("HSCG", ksp_rtol=1e-10, **PC)):
        ksp = solver(A, options)
        assert distance(whole @ solved(ksp, b), b) < 1e-8 and ksp.getIterationNumber() < 50


@on_ranks(1, 2)
def test_a_bad_matrix_is_a_reason_from_which_it_recovers(comm):
    A = as_mat(FIRST, comm)
    ksp = solver(A, CG)
    for cause, value in (("not finite", np.nan), ("not positive definite", -4)):
        bad = FIRST.copy()
        bad[900, 900] = value
        refill(A, bad)
        with pytest.warns(RuntimeWarning, match=cause):
            solved(ksp, B)
        assert ksp.getConvergedReason() < 0
        refill(A, 2 * FIRST)
        assert distance(solved(ksp, B), spsolve(2 * FIRST.tocsc(), B)) < 1e-6 and ksp.getConvergedReason() > 0


@on_ranks(1, 2)
def test_a_mat_without_entries_is_refused_by_name(comm):
    from pcg.petsc import Multigrid

    pc = petsc().PC().create(comm)
    pc.setOperators(petsc().Mat().createNormal(as_mat(FIRST, comm)))
    with pytest.raises(pcg.InputError, match="of type normal"):
        Multigrid().setUp(pc)


@on_ranks(1, 2)
def test_each_field_of_a_split_has_its_own_with_a_prefix_and_a_view(comm):
    fields = sparse.kron(FIRST, np.diag([1.0, 0])) + sparse.kron(conducting(40, 1, 50), np.diag([0, 1.0]))
    whole = sparse.csr_array(fields + 1e-3 * sparse.kron(sparse.identity(1600), [[1, -1], [-1, 1]]))
    A, b = as_mat(whole, comm), normal(3200)
    A.setBlockSize(2)
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-11, "pc_type": "fieldsplit"}
    options |= {f"fieldsplit_{field}_{name}": value for field in (0, 1) for name, value in PC.items()}
    ksp = solver(A, options)
    assert distance(solved(ksp, b), spsolve(whole.tocsc(), b)) < 1e-6 and ksp.getIterationNumber() < 60
    viewer = petsc().Viewer().createASCII("view.txt", comm=comm)
    ksp.view(viewer)
    viewer.destroy()
    comm.Barrier()
    text = Path("view.txt").read_text()
    assert text.count("pcg.petsc.Multigrid") == text.count("complexity") == text.count("1,600") == 2


@on_ranks(1, 2)
def test_newtons_method_updates_it(comm):
    A, J = as_mat(FIRST, comm), as_mat(FIRST, comm)
    exact = 1 + np.sin(np.arange(1600) / 300)

    def function(snes, u, f):
        A.mult(u, f)
        f.array[:] += 0.1 * u.array_r**3

    def jacobian(snes, u, J, P):
        refill(J, FIRST + sparse.diags_array(0.3 * joined(comm, u.array_r) ** 2))

    options, snes, u = petsc().Options("newton_"), petsc().SNES().create(comm), as_vec(np.zeros(1600), A)
    for name, value in {**CG, "snes_rtol": 1e-11}.items():
        options[name] = value
    snes.setOptionsPrefix("newton_")
    snes.setFunction(function, A.createVecLeft())
    snes.setJacobian(jacobian, J)
    snes.setFromOptions()
    snes.solve(as_vec(FIRST @ exact + 0.1 * exact**3, A), u)
    assert distance(joined(comm, u.array), exact) < 1e-8 and multigrid_of(snes.getKSP()).age.kept
    assert snes.getLinearSolveIterations() < 25 * snes.getIterationNumber()


@on_ranks(2)
def test_an_application_makes_no_collective_call(comm):
    from mpi4py import MPI

    calls = []

    class Counting(MPI.Intracomm):
        def __getattribute__(self, name):
            found = super().__getattribute__(name)
            return (
                mock.Mock(side_effect=lambda *given, **named: calls.append(name) or found(*given, **named))
                if callable(found)
                else found
            )

    for latency, send in ((0.0, "Send_init"), (1.0, "Isend")):
        A, counting = as_mat(FIRST, comm), Counting(private_comm(comm))
        with mock.patch("pcg.interfaces.petsc_objects.private_comm", return_value=counting), on_network(latency):
            pc = solver(A, CG).getPC()
        assert "allreduce" in calls
        calls.clear()
        for _ in range(2):
            pc.apply(as_vec(B, A), A.createVecLeft())
        assert set(calls) - {"Get_size", "Get_rank"} == {send, "Recv_init"}


@on_ranks(1, 2)
def test_under_our_ksps_the_cycle_runs_in_the_variants_sweeps(comm):
    A = as_mat(FIRST, comm)
    for context in CONTEXTS:
        ksp = solver(A, ours(context, ksp_rtol=1e-9, **PC))
        for whole in (FIRST, conducting(40, contrast=20), conducting(40, across=1e-4)):
            refill(A, whole)
            with mock.patch.object(UpdatableMultigrid, "apply", None):
                assert distance(solved(ksp, B), spsolve(whole.tocsc(), B)) < 1e-5
            assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() < 80


@on_ranks(1, 2)
def test_the_solver_takes_mats_vecs_and_petscs_preconditioners(comm):
    for M in ("amg", "petsc:gamg", "jacobi"):
        A = as_mat(FIRST, comm)
        with pcg.Solver(A, M, rtol=1e-10, remember=2) as sequence:
            for contrast in (1, 3, 9):
                refill(A, whole := conducting(40, contrast=contrast))
                sequence.update(A)
                assert distance(joined(comm, sequence.solve(as_vec(B, A)).x.array), spsolve(whole.tocsc(), B)) < 1e-6


@on_ranks(1, 2)
def test_its_settings_are_options(comm):
    A, settings = (
        as_mat(FIRST, comm),
        {"pcg_amg_coarsening": "classical", "pcg_amg_threshold": 0.5, "pcg_amg_sweeps": 3},
    )
    ksp = solver(A, CG | settings)
    # The options have left the database, and the next set-up keeps what they chose.
    refill(A, 2 * FIRST)
    assert distance(2 * solved(ksp, B), spsolve(FIRST.tocsc(), B)) < 1e-6
    assert multigrid_of(ksp).options.settings == ("classical", 0.5, 3)
    for name, value in (("coarsening", "fast"), ("threshold", "half"), ("sweeps", 1.5)):
        with pytest.raises((pcg.InputError, petsc().Error)) as caught:
            solver(A, CG | {f"pcg_amg_{name}": value})
        assert f"-pcg_amg_{name} must be" in str(caught.value.__cause__ or caught.value)


def test_a_slow_solve_of_petscs_gets_the_note_once():
    body, nodes = elastic_body(10, 6, 6, lame=2000)
    A, basis = as_mat(body, petsc().COMM_SELF.tompi4py()), np.linalg.qr(rigid_motions_of(nodes))[0]
    A.setNearNullSpace(petsc().NullSpace().create(vectors=[as_vec(each, A) for each in basis.T], comm=A.comm))
    ksp = solver(A, CG | {"ksp_rtol": 1e-8})
    with pytest.warns(RuntimeWarning, match="direct solver") as caught:
        for seed in range(2):
            solved(ksp, normal(body.shape[0], seed))
    assert len(caught) == 1


@on_ranks(1, 2)
def test_options_may_be_read_again_at_any_time(comm):
    exact, database = spsolve(FIRST.tocsc(), B), petsc().Options()
    for options in (CG, ours("HSCG", ksp_rtol=1e-10, **PC)):
        ksp = solver(as_mat(FIRST, comm), options)
        for again in ({}, options, options):
            for name, value in again.items():
                database[name] = value
            ksp.setFromOptions()
            for name in again:
                del database[name]
            assert distance(solved(ksp, B), exact) < 1e-6 and ksp.getConvergedReason() > 0


@on_ranks(1, 2)
def test_a_failed_set_up_is_the_pcs_failed_reason(comm):
    bad = FIRST.copy()
    bad[900, 900] = -4
    for options in (CG, CG | {"ksp_type": "preonly", "ksp_norm_type": "none"}, ours("HSCG", **PC)):
        A = as_mat(FIRST, comm)
        ksp = solver(A, options)
        for factor in (1, 2, 3):
            refill(A, factor * bad)
            with pytest.warns(RuntimeWarning, match="not positive definite"):
                solved(ksp, B)
            assert ksp.getConvergedReason() == petsc().KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED, options
        refill(A, FIRST)
        assert np.isfinite(solved(ksp, B)).all() and ksp.getConvergedReason() > 0


@on_ranks(1, 2)
def test_a_reused_pc_stays_as_it_is(comm):
    stretched = conducting(40, across=1e-3)
    for options in (CG, ours("HSCG", ksp_rtol=1e-10, **PC)):
        A = as_mat(FIRST, comm)
        ksp = solver(A, options)
        solved(ksp, B)
        # These levels are kept in part, and so slow that they are due to be renewed.
        refill(A, stretched)
        ksp.setUp()
        ksp.getPC().setUp()
        ksp.getPC().setReusePreconditioner(True)
        r, before, after = as_vec(B, A), A.createVecLeft(), A.createVecLeft()
        ksp.getPC().apply(r, before)
        for factor in (1, 1, 2):
            refill(A, factor * stretched)
            with warnings.catch_warnings(action="ignore"):
                assert distance(factor * solved(ksp, B), spsolve(stretched.tocsc(), B)) < 1e-5
        ksp.getPC().apply(r, after)
        assert before.equal(after), options


@on_ranks(1, 2)
def test_it_can_be_applied_symmetrically(comm):
    ksp = solver(as_mat(FIRST, comm), {"ksp_type": "gmres", "ksp_pc_side": "symmetric", "ksp_rtol": 1e-10, **PC})
    assert distance(solved(ksp, B), spsolve(FIRST.tocsc(), B)) < 1e-6


@on_ranks(2)
def test_a_solver_for_a_distributed_matrix_is_updated_with_a_mat(comm):
    matrix = pcg.DistributedMatrix.from_local_rows(FIRST[[slice(480), slice(480, None)][comm.rank]], comm)
    with pcg.Solver(matrix, "amg", rtol=1e-10) as sequence:
        A = as_mat(2 * FIRST, comm)
        sequence.update(A)
        A.destroy()
        x = sequence.solve(mine(matrix, B)).x
    assert distance(2 * joined(comm, x), spsolve(FIRST.tocsc(), B)) < 1e-6


class Program:
    """The calls that a program may make on a KSP, in any order."""

    def __init__(self, comm, options):
        self._comm, self._options, self.whole = comm, options, conducting(20)
        self._mat = as_mat(self.whole, comm)
        self.ksp = solver(self._mat, options)

    def read_options(self):
        for name, value in self._options.items():
            petsc().Options()[name] = value
        self.ksp.setFromOptions()
        for name in self._options:
            del petsc().Options()[name]

    def set_up(self):
        self.ksp.setUp()

    def apply(self):
        self.ksp.getPC().apply(as_vec(B[: self.whole.shape[0]], self._mat), self._mat.createVecLeft())

    def view(self):
        viewer = petsc().Viewer().createASCII("view.txt", comm=self._comm)
        self.ksp.view(viewer)
        viewer.destroy()

    def new_values(self):
        self.whole = 2 * self.whole
        refill(self._mat, self.whole)

    def new_mat(self):
        self._mat = as_mat(self.whole, self._comm)
        self.ksp.setOperators(self._mat)

    def new_size(self):
        self.ksp.reset()
        self.whole = conducting(24 if self.whole.shape[0] == 400 else 20)
        self.new_mat()

    def another_pc_and_back(self):
        self.ksp.getPC().setType("jacobi")
        self.read_options()

    def bad_values(self):
        refill(self._mat, self.whole * np.nan)
        self.solve()
        refill(self._mat, self.whole)

    def mat_without_entries(self):
        self.ksp.setOperators(self._mat, petsc().Mat().createNormal(self._mat))
        with suppress(petsc().Error, pcg.InputError):
            self.solve()
        self.new_mat()

    def solve(self):
        return solved(self.ksp, B[: self.whole.shape[0]])


@on_ranks(1, 2)
def test_any_order_of_calls(comm):
    calls = [name for name in vars(Program) if not name.startswith("_")]
    for seed in range(30):
        program = Program(comm, ours("HSCG", ksp_rtol=1e-10, **PC) if seed % 2 else CG)
        order = np.random.default_rng(seed).choice(calls, 8)
        with warnings.catch_warnings(action="ignore"):
            for name in order:
                getattr(program, name)()
            x = program.solve()
        assert program.ksp.getConvergedReason() > 0, order
        assert distance(program.whole @ x, B[: len(x)]) < 1e-7, order
        program.ksp.destroy()


@on_ranks(1, 2)
def test_it_applies_itself_to_all_columns_of_a_dense_mat(comm):
    A, loads = as_mat(FIRST, comm), normal((1600, 11))
    own, rooms = loads[slice(*A.getOwnershipRange())], []

    def dense(values):
        """With room between its columns, as SLEPc leaves it."""
        mat = petsc().Mat().create(comm)
        mat.setSizes(((len(own), 1600), (None, 11)))
        mat.setType("dense")
        mat.setUp()
        rooms.append(room := np.zeros((len(own) + 3, 11), order="F"))
        room[: len(own)] = values
        call_petsc("MatDensePlaceArray", mat, ctypes.c_void_p(room.ctypes.data))
        call_petsc("MatDenseSetLDA", mat, len(room))
        mat.assemble()
        return mat

    for kind in ("Multigrid", "Auto"):
        pc = solver(A, {**CG, "pc_python_type": f"pcg.petsc.{kind}"}).getPC()
        Y, y = dense(0), A.createVecLeft()
        with mock.patch.object(Updatable, "apply", autospec=True, side_effect=Updatable.apply) as calls:
            pc.matApply(dense(own), Y)
        assert calls.call_count == 1
        for column, image in zip(loads.T, Y.getDenseArray().T, strict=True):
            pc.apply(as_vec(column, A), y)
            assert distance(image, y.array) < (1e-10 if kind == "Auto" else 1e-300)
    X = np.transpose([result.x for result in pcg.Solver(A, "amg", rtol=1e-10).solve_many(dense(own))])
    assert distance(joined(comm, X), spsolve(FIRST.tocsc(), loads)) < 1e-7
    for options in (CG, ours("HSCG", **{**CG, "ksp_type": "python"})):
        X = dense(0)
        call_petsc("KSPMatSolve", solver(A, options), dense(own), X)
        assert distance(joined(comm, X.getDenseArray()), spsolve(FIRST.tocsc(), loads)) < 1e-7
