"""-pcg_record, and the audit of PETSc's own methods. `make test-petsc` runs these."""

import sys

import numpy as np
import pytest
from petsc_support import as_mat, as_vec, ours, petsc, solver
from processes import execute
from support import analyse, as_object, joined, on_ranks

from pcg.analysis import open_run
from pcg.parallel.comm import ALONE
from pcg.problems.generators import generate


@on_ranks(1, 2)
def test_a_ksp_records_its_solve(comm):
    whole, b = generate("diffusion3d:8", 0, ALONE).csr, np.ones(512)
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
