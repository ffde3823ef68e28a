"""How well M="auto" chooses: python drivers/choices.py [SPEC ...].

Its whole time stands beside those of Jacobi, multigrid and Cholesky, and beside MUMPS's where PETSc has that. Set
PCG_CHOLESKY to try another library, and start it with mpiexec to try several ranks.
"""

import math
import sys
import warnings
from time import perf_counter

import numpy as np
from helpers.benchmark_tables import Row, print_heading, print_table
from helpers.matrices import STIFFNESS, whole_problem
from helpers.race import RTOL, STRUCTURES_RTOL, Race, is_available
from helpers.turns import start_petsc

from pcg.base.command_line import DONE, Parser
from pcg.base.words import in_seconds
from pcg.drivers.launch import on_all_ranks
from pcg.parallel.comm import Comm

PROBLEMS = [
    *STIFFNESS,
    *("plane:32", "plane:100", "plane:300", "plane:1000", "unstructured:300000"),
    *("poisson3d:22", "diffusion3d:42", "tetrahedra:40", "porous:100", "elastic:7", "elastic:16", "elastic:24"),
    *("plate:16", "plate:80", "roof:40", "roof:80", "rubber:30", "rubber:100", "slender-beam:4"),
    *("patches:400", "picture:400", "inclusions:40", "quadratic:18", "cubic:100", "discontinuous:150", "rotated:400"),
    *("boundary-layer:40", "incompressible:24", "shell:80"),
    *("hierarchical:128", "legendre:96", "periodic:384", "penalty:128"),
]
_CHOICES = "jacobi", "amg", "cholesky"
# A contender gets turns until it has had this many seconds or turns, and its best counts.
_SECONDS, _TURNS = 1.0, 7
# No processor takes more steps with Jacobi than this in a second for each nonzero, nor more operations of a factor.
_MOST_NONZEROS, _MOST_OPERATIONS = 6e9, 3e10


def best_seconds(race: Race, name: str) -> float:
    """Time a contender. It is infinite if that does not reach the tolerance."""
    turns: list[float] = []
    while sum(turns) < _SECONDS and len(turns) < _TURNS:
        started = perf_counter()
        race.run(name)
        turns.append(race.comm.allreduce(perf_counter() - started, op=max))
    return min(turns) if race.steps < race.most_steps else math.inf


def times_of(race: Race, nonzeros: int) -> dict[str, float]:
    """Time auto first, and stop the others where they are sure to be slower."""
    times = {"auto": best_seconds(race, "auto")}
    work = times["auto"] * race.comm.size
    for name, share in (("jacobi", 1), ("amg", 1 / 3)):
        race.most_steps = 30 + int(share * _MOST_NONZEROS * min(work, 60) / nonzeros)
        times[name] = best_seconds(race, name)
    for name in filter(is_available, ("cholesky", "mumps")):
        times[name] = best_seconds(race, name) if race.operations < _MOST_OPERATIONS * work / 2 else math.inf
    return times


def main(world: Comm) -> int:
    from mpi4py import MPI

    parser = Parser(description=__doc__)
    parser.add_argument("matrices", metavar="SPEC", nargs="*", default=PROBLEMS)
    parser.add_argument(
        "--random", action="store_true", help="solve for a random x to 1e-8, not a uniform load to 1e-5"
    )
    options = parser.parse_args()
    start_petsc()
    # PETSc needs a real communicator on one rank too.
    comm = MPI.COMM_WORLD
    warnings.simplefilter("ignore", RuntimeWarning)
    rows: list[Row] = []
    ratios = []
    for spec in options.matrices:
        problem = whole_problem(spec, comm)
        race = Race(problem, comm, options.random, RTOL if options.random else STRUCTURES_RTOL)
        times = times_of(race, problem.matrix.nnz)
        best = min(_CHOICES, key=times.__getitem__)
        ratios.append(times["auto"] / times[best])
        over_mumps = times["auto"] / times.get("mumps", math.inf)
        row: Row = {"matrix": spec, "rows": problem.matrix.shape[0], "auto": in_seconds(times["auto"]), "best": best}
        rows.append(
            row | {"auto over it": f"{ratios[-1]:.2f}", "over MUMPS": f"{over_mumps:.2f}" if over_mumps else ""}
        )
    if world.rank == 0:
        print_heading()
        print_table(
            f"auto over the best choice: {np.median(ratios):.2f} in the median, at most {max(ratios):.2f}", rows
        )
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
