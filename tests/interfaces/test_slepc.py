"""pcg.petsc.Multigrid inside SLEPc's eigensolvers. `make test-newest` runs this."""

import numpy as np
from petsc_support import as_mat, petsc
from sample_systems import laplacian
from support import on_ranks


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
