"""pcg beside PETSc and SciPy: mpiexec -n 2 python drivers/benchmark.py [SPEC ...].

It runs on one rank and then on all. The contenders take turns, and each figure is a median.
"""

from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from benchmark_tables import Row, print_tables
from contenders import HAS_PETSC, PETSC_TYPES, Ours, Petsc, Scipy
from matrices import LARGE, STIFFNESS, whole_matrix
from probes import seconds_and_peak, triad_rate
from scipy import sparse

from pcg.drivers import launch
from pcg.interfaces.distributed import operator_of
from pcg.parallel.comm import meet
from pcg.performance.profile import profile_steps
from pcg.preconditioners.jacobi import Jacobi
from pcg.variants import VARIANTS

# Every block size that PETSc is offered divides this.
_ROWS_TOGETHER = 12


class Bench:
    """One matrix on one communicator."""

    def __init__(self, matrix: sparse.csr_array, comm: Any, options: Namespace) -> None:
        n = matrix.shape[0]
        cuts = np.searchsorted(matrix.indptr, np.arange(comm.size) * matrix.nnz / comm.size)
        first, last = [*(cuts // _ROWS_TOGETHER * _ROWS_TOGETHER), n][comm.rank : comm.rank + 2]
        self.rows, self.comm, self.options = matrix[first:last], comm, options
        self.b = self.rows @ np.random.default_rng(0).standard_normal(n)
        self.large = n >= 10**5
        self.steps = 30 if self.large else 500
        self.storage = min(Petsc.storages(self.rows, comm), key=self._trial) if HAS_PETSC else None

    def _trial(self, storage: tuple[str, int]) -> float:
        peer = Petsc(self.rows, self.b, self.comm, storage)
        seconds = min(self._timed(peer, "hscg", False, self.steps // 8) for _ in range(3))
        peer.free()
        return seconds

    def _timed(self, contender: Any, variant: str, jacobi: bool, steps: int) -> float:
        self.comm.Barrier()
        return self.comm.allreduce(contender.step_seconds(variant, jacobi, steps), op=max)

    def step_times(self) -> Iterator[Row]:
        ours = Ours(self.rows, self.b, self.comm)
        triad = 0.0
        peer = Petsc(self.rows, self.b, self.comm, self.storage) if self.storage else None
        for variant, jacobi in product(self.options.variants, (False, True)):
            field: dict[str, Any] = {"pcg": ours, **({"PETSc": peer} if peer else {})}
            # A shared machine changes speed, so the triad is measured anew beside each large case.
            triad = triad_rate(self.comm) if self.large or not triad else triad
            if variant == "hscg" and self.comm.size == 1:
                field["SciPy"] = Scipy(self.rows, self.b)
            times = defaultdict(list)
            for _, (name, contender) in product(range(self.options.repeats), field.items()):
                times[name].append(self._timed(contender, variant, jacobi, self.steps))
            operator = operator_of(ours.matrix)
            step = profile_steps(operator, VARIANTS[variant], 1, Jacobi(operator) if jacobi else None)
            moved = step.bytes * self.comm.size
            yield {
                "variant": variant,
                "jacobi": jacobi,
                "times": times,
                "bytes": moved,
                "triad": triad,
                "storage": self.storage,
            }
        if peer:
            peer.free()

    def whole_solves(self) -> Iterator[Row]:
        """From CSR rows to x, with Jacobi. PETSc runs as many steps as we need, in its best and its plain storage."""
        outcome: list[Any] = []

        def ours() -> None:
            result = Ours(self.rows, self.b, self.comm).solve("hscg", True, rtol=1e-8)
            outcome[:] = result.iterations, result.reason

        def peer(storage: tuple[str, int]) -> None:
            solver = Petsc(self.rows, self.b, self.comm, storage)
            solver.step_seconds("hscg", True, outcome[0])
            solver.free()

        storages = dict.fromkeys([self.storage, ("aij", 1)]) if self.storage else {}
        field: list[Any] = [ours, *(partial(peer, storage) for storage in storages)]
        turns = [[seconds_and_peak(self.comm, work) for work in field] for _ in range(self.options.whole_repeats)]
        yield {"steps": outcome[0], "reason": outcome[1], "whole": np.array(turns)}


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("matrices", metavar="SPEC", nargs="*", default=STIFFNESS + LARGE)
    parser.add_argument("--variants", nargs="+", choices=PETSC_TYPES, default=list(PETSC_TYPES))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--whole-repeats", type=int, default=3, help="of the whole solves; 0 leaves them out")
    options = parser.parse_args()

    world, rows = launch.world(), []
    if HAS_PETSC:
        from petsc4py import PETSc  # noqa: F401 (it must start on all ranks together)
    for spec in options.matrices:
        matrix = whole_matrix(spec)
        for comm in [world.Split(world.rank), world][: min(world.size, 2)]:
            if world.rank < comm.size:
                if world.rank == 0:
                    print(f"{spec} on {comm.size} of {world.size} ranks", flush=True)
                bench = Bench(matrix, comm, options)
                measured = [*bench.step_times(), *(bench.whole_solves() if options.whole_repeats else [])]
                rows += [{"matrix": spec, "ranks": comm.size, **row} for row in measured]
            meet(world)
    if world.rank == 0:
        print_tables(rows)


if __name__ == "__main__":
    main()
