"""Our PCs beside gamg under PETSc's GMRES: mpiexec -n 2 python drivers/nonsymmetric.py [--side N].

The systems are the steps of Newton's method for -div((1 + u²) grad u) = 60, and convection with diffusion. Each is
solved to 1e-8 in GMRES's own norm.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from helpers.applications import sorted_csr
from helpers.benchmark_tables import Row, print_heading, print_table
from helpers.race import OUR_PC
from helpers.sequence_problems import Sequence
from helpers.sequence_race import PetscKsp, take_turn
from helpers.turns import one_rank_then_all, start_petsc
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.helpers import dot, grad

from pcg.base.command_line import DONE, Parser, number
from pcg.drivers.launch import on_all_ranks
from pcg.parallel.comm import Comm

_GMRES = {"ksp_type": "gmres", "ksp_norm_type": "preconditioned", "ksp_initial_guess_nonzero": False}
_PCS = {"gamg": {"pc_type": "gamg"}, "Multigrid": OUR_PC, "Auto": OUR_PC | {"pc_python_type": "pcg.petsc.Auto"}}
_TURNS = 3


def newton(side: int) -> Sequence:
    """The Jacobians and the residuals from u = 0, until the residual has fallen by eight digits."""
    ticks = np.linspace(0, 1, side + 1)
    basis = Basis(MeshTri.init_tensor(ticks, ticks), ElementTriP1())
    free, u, steps = basis.complement_dofs(basis.get_dofs()), np.zeros(basis.N), Sequence([], [])
    residual = LinearForm(lambda v, w: 60 * v - dot((1 + w.u**2) * grad(w.u), grad(v)))
    jacobian = BilinearForm(lambda du, v, w: dot((1 + w.u**2) * grad(du) + 2 * w.u * du * grad(w.u), grad(v)))
    # scikit-fem drops zeros, and a Mat's pattern must hold all later entries.
    pattern = sparse.coo_array(BilinearForm(lambda du, v, _: du * v).assemble(basis)[free][:, free])
    load = residual.assemble(basis, u=basis.interpolate(u))[free]
    while not steps.loads or np.linalg.norm(load) > 1e-8 * np.linalg.norm(steps.loads[0]):
        matrix = sparse.csr_array(jacobian.assemble(basis, u=basis.interpolate(u))[free][:, free])
        steps.matrices.append(
            sorted_csr(sparse.coo_array((matrix[pattern.row, pattern.col], (pattern.row, pattern.col))))
        )
        steps.loads.append(load)
        u[free] += spsolve(matrix.tocsc(), load)
        load = residual.assemble(basis, u=basis.interpolate(u))[free]
    return steps


def convection(peclet: float, side: int) -> Sequence:
    """Central differences on a square, with a flow along one axis."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    flow = peclet / (side + 1) / 2 * sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return Sequence([sorted_csr(sparse.kronsum(line + flow, line))], [np.ones(side**2)])


def main(world: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("--side", type=number(int, 8), default=448)
    side = parser.parse_args().side
    start_petsc()
    rows: list[Row] = []
    cases: dict[str, Callable[[int], Sequence]] = {
        "Newton": newton,
        "Péclet 1": partial(convection, 1),
        "Péclet 10": partial(convection, 10),
    }
    for label, make in cases.items():
        sequence = world.bcast(make(side) if world.rank == 0 else None)
        assert sequence
        for comm in one_rank_then_all(label):
            starts = {name: partial(PetscKsp, _GMRES | options) for name, options in _PCS.items()}
            turns = [{name: take_turn(start, sequence, comm) for name, start in starts.items()} for _ in range(_TURNS)]
            for name in _PCS:
                ratio = np.median([turn[name].seconds / turn["gamg"].seconds for turn in turns])
                row: Row = {"problem": label, "ranks": comm.size, "PC": name, "steps": turns[0][name].steps}
                rows.append(row | {"over gamg's time": f"{ratio:.2f}", "residual": f"{turns[0][name].residual:.0e}"})
    if world.rank == 0:
        print_heading()
        print_table(f"GMRES on {side**2:,} rows or so, set-up included; over 1, our PC loses", rows)
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
