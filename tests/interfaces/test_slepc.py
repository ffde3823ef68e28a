"""pcg.petsc.Multigrid inside SLEPc's eigensolvers. `make test-newest` runs this."""

from unittest import mock

import numpy as np
from petsc_support import as_mat, petsc
from sample_systems import laplacian
from support import on_ranks

from pcg.space.panels import PanelPasses


@on_ranks(1, 2)
def test_the_least_eigenvalue_of_a_grid(comm):
    from slepc4py import SLEPc

    exact = 4 - 4 * np.cos(np.pi / 41)
    methods = {
        "lobpcg_": {"eps_type": "lobpcg", "eps_smallest_real": True},
        "inverted_": {"st_type": "sinvert", "eps_target": 0, "st_ksp_type": "cg", "st_ksp_rtol": 1e-11},
    }
    for prefix, method in methods.items():
        for name, value in {**method, "st_pc_type": "python", "st_pc_python_type": "pcg.petsc.Multigrid"}.items():
            petsc().Options(prefix)[name] = value
        eps = SLEPc.EPS().create(comm)
        eps.setOptionsPrefix(prefix)
        eps.setOperators(as_mat(laplacian(40), comm))
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setFromOptions()
        eps.solve()
        assert eps.getST().getKSP().getPC().getPythonType() == "pcg.petsc.Multigrid"
        assert abs(eps.getEigenvalue(0) / exact - 1) < 1e-8 and eps.getIterationNumber() < 40
        eps.destroy()


@on_ranks(1, 2)
def test_lobpcg_hands_over_whole_blocks(comm):
    from slepc4py import SLEPc

    options = {"eps_type": "lobpcg", "eps_smallest_real": True, "eps_nev": 6, "st_ksp_type": "preonly"}
    for name, value in {**options, "st_pc_type": "python", "st_pc_python_type": "pcg.petsc.Multigrid"}.items():
        petsc().Options("blocks_")[name] = value
    eps = SLEPc.EPS().create(comm)
    eps.setOptionsPrefix("blocks_")
    # With an odd number of rows, SLEPc leaves room between a block's columns.
    eps.setOperators(as_mat(laplacian(41), comm))
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setFromOptions()
    with mock.patch.object(PanelPasses, "run", autospec=True, side_effect=PanelPasses.run) as runs:
        eps.solve()
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 42) / 42)
    assert np.allclose([eps.getEigenvalue(k) for k in range(6)], np.sort(np.add.outer(line, line), None)[:6])
    assert runs.called and eps.getIterationNumber() < 60
    eps.destroy()
