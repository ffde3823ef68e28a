"""-pcg_record, and the audit of PETSc's own methods. `make test-petsc` runs these."""

import re
import sys

import numpy as np
import pytest
from petsc_support import as_mat, as_vec, ours, petsc, solver
from processes import ROOT, execute
from support import analyse, as_object, generated, joined, on_ranks, shared

import pcg
from pcg.analysis import open_run


@on_ranks(1, 2)
def test_a_ksp_records_its_solve(comm):
    whole, b = generated("diffusion3d:8"), np.ones(512)
    A, answers = as_mat(whole, comm), []
    ksp = solver(A, ours("GVCG", ksp_rtol=1e-9))
    for recorded in (False, True):
        if recorded:
            petsc().Options()["pcg_record"] = "run.h5"
        x = A.createVecRight()
        ksp.solve(as_vec(b, A), x)
        answers.append(joined(comm, x.getArray()).tobytes())
    with open_run("run.h5") as file:
        run = file.run("gvcg")
        assert answers == [run.solution[:].tobytes()] * 2 and (file.matrix != whole).nnz == 0
        assert (run.iterations, file.preconditioner, file.ranks) == (
            ksp.getIterationNumber(),
            "petsc:jacobi",
            comm.size,
        )
    if comm.rank == 0:
        report = as_object(analyse("report", "run.h5", "--json"))
        values = np.linalg.eigvals(whole.toarray() / whole.diagonal()[:, None]).real
        assert report["kappa"] == pytest.approx(values.max() / values.min(), rel=0.02)
        assert report["forecast"]["rtol"] == 1e-9 and report["runs"][0]["eps1"] > 0
    ksp.destroy()


@pytest.mark.parametrize(("method", "counterpart"), [("pipecg", "gvcg"), ("pipeprcg", "pipeprcg")])
def test_petscs_methods_round_as_their_counterparts_do(method, counterpart):
    finished = execute([sys.executable, "-m", "pcg", "audit", f"petsc:{method}", "--json"])
    theirs, own = as_object(finished), as_object(analyse("audit", counterpart, "--json"))
    assert finished.stderr == "" and theirs["reductions"] is None
    assert ("eps1" in theirs["flags"]) == (method == "pipecg")
    for card, own_card in zip(theirs["problems"], own["problems"], strict=True):
        assert card["eps3"] is None and 1 / 100 < card["eps1"] / own_card["eps1"] < 100
        assert 1 / 100 < card["best_error"] / own_card["best_error"] < 100


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        ("gvcg-replaced", {"ksp_type": "pipecgrr"}),
        ("flexible", {"ksp_type": "fcg"}),
        *(
            (f"deep:{depth}", {"ksp_type": "pipelcg", "ksp_pipelcg_pipel": depth, "ksp_pipelcg_lmax": 2})
            for depth in (1, 2, 3)
        ),
    ],
)
def test_the_open_variants_take_the_steps_of_their_counterparts(variant, options):
    whole, b = generated("diffusion3d:16"), np.ones(4096)
    A = as_mat(whole, petsc().COMM_SELF)
    # pipelcg has only the natural norm.
    ksp = solver(A, {**options, "pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_rtol": 1e-8})
    ksp.solve(as_vec(b, A), A.createVecRight())
    result = pcg.solve(whole, b, variant, M="jacobi")
    assert result.converged and ksp.getConvergedReason() > 0
    assert result.iterations == pytest.approx(ksp.getIterationNumber(), rel=0.1)
    ksp.destroy()


@on_ranks(1, 2)
def test_the_deep_ksp_takes_its_depth_and_shifts_and_has_pipelcgs_norms(comm):
    A, histories = as_mat(generated("diffusion3d:8"), comm), []
    for options in (
        {"ksp_type": "pipelcg", "ksp_pipelcg_pipel": 3, "ksp_pipelcg_lmax": 2, "pc_type": "jacobi"},
        ours("Deep", pcg_depth=3, pcg_interval="0,2"),
        ours("Deep", pcg_depth=3, pcg_shifts="1.9,1,0.1", pcg_record="run.h5"),
    ):
        ksp = solver(A, options)
        ksp.setConvergenceHistory()
        ksp.solve(as_vec(np.ones(512), A), A.createVecRight())
        assert ksp.getConvergedReason() > 0
        histories.append(ksp.getConvergenceHistory()[:15])
        ksp.destroy()
    np.testing.assert_allclose(histories[1:], [histories[0]] * 2, rtol=1e-8)
    with open_run("run.h5") as file:
        assert (list(file.runs), file.options["shifts"]) == (["deep:3"], [1.9, 1, 0.1])


def test_the_audit_takes_fcg_and_judges_pipelcg_by_its_iterates():
    def audited(method):
        return as_object(execute([sys.executable, "-m", "pcg", "audit", method, "--json"]))

    assert audited("petsc:fcg")["passed"]
    theirs, own = audited("petsc:pipelcg:3"), as_object(analyse("audit", "deep:3", "--json"))
    assert "steps" in theirs["flags"] and {card["eps1"] for card in theirs["problems"]} == {None}
    for card, own_card in zip(theirs["problems"], own["problems"], strict=True):
        assert ("steps" in card["flags"]) == ("steps" in own_card["flags"])


def test_a_run_whose_m_is_an_inner_ksp_calls_only_flexible_safe():
    flags = "--matrix", "poisson2d:30", "--precond", "petsc:ksp", "--variants", "hscg", "--out", "run.h5"
    inner = "-ksp_ksp_type cg -ksp_pc_type none -ksp_ksp_rtol 0.1"
    assert execute([sys.executable, "-m", "pcg", "run", *flags], PETSC_OPTIONS=inner).returncode == 0
    found = as_object(analyse("forecast", "run.h5", "--json"))
    assert {each["variant"]: each["verdict"] for each in found["runs"]}["cgcg"] == "unknown"
    assert [each["variant"] for each in found["runs"] if each["safe"]] == [found["recommended"]] == ["flexible"]


@pytest.mark.parametrize(
    ("matrix", "variants", "converging"),
    [("bcsstk27", ["deep:2", "deep:3", "deep:5"], 6), ("bcsstk03", ["gvcg-replaced", "deep:3"], 3)],
)
def test_the_published_variants_are_as_good_as_petscs_on_sensitive_matrices(matrix, variants, converging):
    driver = ROOT / "drivers" / "published.py"
    finished = execute([sys.executable, driver, shared(matrix), "--sides", "15", "--variants", *variants])
    assert finished.returncode == 0, finished.stderr
    # Wherever PETSc's median is a number.
    pairs = re.findall(r"([\d-]+) / (\d+)", finished.stdout.replace(",", ""))
    assert len(pairs) == converging and all(int(ours) <= 1.15 * int(theirs) for ours, theirs in pairs)
