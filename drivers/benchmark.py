"""pcg beside PETSc and SciPy: mpiexec -n 2 python drivers/benchmark.py [SPEC ...].

It runs on one rank and then on all. The contenders take turns, and each figure is a median.
"""

import sys
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from helpers.benchmark_tables import StepTimes, WholeSolves, print_table, print_tables
from helpers.contenders import HAS_PETSC, PETSC_TYPES, PLAIN, Contender, Ours, Petsc, Scipy, Storage
from helpers.matrices import FINITE_ELEMENTS, LARGE, STIFFNESS, TINY, whole_problem
from helpers.probes import seconds_and_peak, triad_rate
from helpers.short_solves import short_solves
from helpers.turns import one_rank_then_all, own_rows, start_petsc, whole_if_poorly_ordered
from scipy import sparse

from pcg.analysis.step_profile import profile_steps
from pcg.base.command_line import DONE
from pcg.drivers.launch import on_all_ranks
from pcg.interfaces.distributed import reduced_of
from pcg.parallel.comm import Comm, as_mpi
from pcg.preconditioners import built_in
from pcg.solving.systems.reduced import ReducedSystem
from pcg.variants import VARIANTS

SHORT = "short"
_STEPS_AS_KSP = 200


class Bench:
    """One matrix on one communicator."""

    def __init__(self, spec: str, matrix: sparse.csr_array, comm: Comm, options: Namespace) -> None:
        n = matrix.shape[0]
        self.spec, self.rows, self.comm, self.options = spec, matrix[own_rows(matrix, comm)], comm, options
        self.b = self.rows @ np.random.default_rng(0).standard_normal(n)
        self.whole = whole_if_poorly_ordered(matrix)
        self.large = n >= 10**5
        self.steps = 30 if self.large else 500
        self.storage = min(Petsc.storages(self.rows, comm), key=self._trial) if HAS_PETSC else None

    def _trial(self, storage: Storage) -> float:
        peer = Petsc(self.rows, self.b, self.comm, storage)
        seconds = min(self._timed(peer, "hscg", False, self.steps // 8) for _ in range(3))
        peer.free()
        return seconds

    def _timed(self, contender: Contender, variant: str, jacobi: bool, steps: int) -> float:
        as_mpi(self.comm).Barrier()
        return self.comm.allreduce(contender.step_seconds(variant, jacobi, steps), op=max)

    def step_times(self) -> Iterator[StepTimes]:
        ours = Ours(self.rows, self.b, self.comm, self.whole)
        triad = 0.0
        peer = Petsc(self.rows, self.b, self.comm, self.storage) if self.storage else None
        for variant, jacobi in product(self.options.variants, (False, True)):
            field: dict[str, Contender] = {"pcg": ours}
            if peer:
                field["PETSc"] = peer
            if variant == "hscg" and self.comm.size == 1:
                field["SciPy"] = Scipy(self.rows, self.b)
            # A shared machine changes speed, so the triad is measured anew beside each large case.
            if self.large or not triad:
                triad = triad_rate(self.comm)
            times = defaultdict(list)
            for _ in range(self.options.repeats):
                for name, contender in field.items():
                    times[name].append(self._timed(contender, variant, jacobi, self.steps))
            operator = reduced_of(ours.matrix).operator
            step = profile_steps(
                operator, VARIANTS[variant], 1, built_in("jacobi", ReducedSystem(operator)) if jacobi else None
            )
            moved = step["bytes"] * self.comm.size
            yield StepTimes(self.spec, self.comm.size, variant, jacobi, times, moved, triad, self.storage)
        if peer:
            peer.free()

    def whole_solves(self) -> WholeSolves:
        """From CSR rows to x, with Jacobi. PETSc runs as many steps as we need, in its best and its plain storage."""
        steps, reason = 0, ""

        def ours() -> None:
            nonlocal steps, reason
            result = Ours(self.rows, self.b, self.comm, self.whole).solve("hscg", True, rtol=1e-8)
            steps, reason = result.iterations, result.reason

        def peer(storage: Storage) -> None:
            solver = Petsc(self.rows, self.b, self.comm, storage)
            solver.step_seconds("hscg", True, steps)
            solver.free()

        # Whole blocks are PETSc's usual storage for such a matrix, so their memory is shown too.
        blocks = [Storage("baij", self.storage.block)] if self.storage and self.storage.block > 1 and self.large else []
        storages = list(dict.fromkeys([self.storage, PLAIN, *blocks])) if self.storage else []
        field: list[Callable[[], None]] = [ours, *(partial(peer, storage) for storage in storages)]
        turns = [[seconds_and_peak(self.comm, work) for work in field] for _ in range(self.options.whole_repeats)]
        as_ksp = self._ksp_over_solve() if HAS_PETSC else None
        return WholeSolves(self.spec, self.comm.size, steps, reason, np.array(turns), storages, as_ksp)

    def _ksp_over_solve(self) -> float:
        peer = Petsc(self.rows, self.b, self.comm, PLAIN)
        ratios = [peer.ksp_over_solve(_STEPS_AS_KSP) for _ in range(self.options.whole_repeats)]
        peer.free()
        return float(np.median(ratios))


def main(world: Comm) -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("matrices", metavar="SPEC", nargs="*", help=f"or {SHORT}, for short solves beside SciPy")
    parser.add_argument("--variants", nargs="+", choices=PETSC_TYPES, default=list(PETSC_TYPES))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--whole-repeats", type=int, default=3, help="of the whole solves; 0 leaves them out")
    options = parser.parse_args()

    start_petsc()
    steps: list[StepTimes] = []
    solves: list[WholeSolves] = []
    specs = options.matrices or [*TINY, *STIFFNESS, *LARGE, *FINITE_ELEMENTS, SHORT]
    for spec in (spec for spec in specs if spec != SHORT):
        matrix = whole_problem(spec, world).matrix
        for comm in one_rank_then_all(spec):
            bench = Bench(spec, matrix, comm, options)
            steps += bench.step_times()
            if options.whole_repeats:
                solves.append(bench.whole_solves())
    if world.rank == 0:
        print_tables(steps, solves)
        if SHORT in specs:
            print_table("pcg.cg beside SciPy's cg, whole times", list(short_solves(3 * options.repeats)))
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
