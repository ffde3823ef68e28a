"""pcg as the KSP of a FEniCSx program. `make test-newest` runs this."""

import numpy as np
from petsc_support import ours
from support import on_ranks


@on_ranks(1, 2)
def test_poissons_equation_with_a_known_solution(comm):
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import LinearProblem

    square = mesh.create_unit_square(comm, 12, 12)
    space = fem.functionspace(square, ("Lagrange", 2))
    exact = fem.Function(space)
    # The elements hold this function exactly, so all of the error is the solver's.
    exact.interpolate(lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2)
    square.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        -6.0 * v * ufl.dx,
        bcs=[fem.dirichletbc(exact, boundary)],
        petsc_options_prefix="poisson_",
        petsc_options=ours("PipePRCG", ksp_rtol=1e-11),
    )
    for _ in range(2):
        np.testing.assert_allclose(problem.solve().x.array, exact.x.array, rtol=1e-8)
        assert problem.solver.getPythonType() == "pcg.petsc.PipePRCG" and problem.solver.getConvergedReason() > 0
