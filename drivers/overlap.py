"""Where a step's time goes, and how much of the reductions is hidden: mpiexec -n P python drivers/overlap.py.

The product is timed in a pass of its own, so "step" is measured again with the passes joined, as in a solve.
"""

import sys
from collections.abc import Iterator

import numpy as np
from helpers.contenders import HAS_PETSC, PETSC_TYPES, PLAIN, Petsc
from tabulate import tabulate

from pcg.analysis.step_profile import halo_cost, profile_steps
from pcg.base.command_line import DONE, Parser, number
from pcg.base.words import in_seconds
from pcg.drivers.launch import on_all_ranks
from pcg.files.problems.problem import load_rows
from pcg.files.problems.recipe import Recipe
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import Comm
from pcg.parallel.network import reduction_seconds
from pcg.preconditioners import built_in
from pcg.preconditioners.multigrid.profile import profile_levels
from pcg.solving.preconditioner import Preconditioner
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import Operator, stored_operator
from pcg.variants import BUILT_IN, PAPER_VARIANTS


def rows_of(
    matrix: Operator, variant: str, steps: int, alone: float, M: Preconditioner | None
) -> Iterator[dict[str, str]]:
    for poll in (True, False):
        apart = profile_steps(matrix, BUILT_IN[variant], steps, M, poll=poll, fuse=False)
        in_mpi = sum(seconds for part, seconds in apart["parts"].items() if part.startswith("reduction"))
        # Starting and polling count against us, as waiting does.
        hidden = 1 - in_mpi / (apart["reductions"] * alone) if alone else 0
        yield {
            "variant": variant if poll else f"{variant}, no polling",
            **{part: in_seconds(apart["parts"][part]) for part in ("product", "halo", "sweeps")},
            "reductions": in_seconds(in_mpi),
            "hidden": f"{max(hidden, 0):.0%}" if apart["started_reductions"] else "-",
            "step": in_seconds(profile_steps(matrix, BUILT_IN[variant], steps, M, poll=poll)["seconds"]),
        }
        if not apart["started_reductions"]:
            break


def without_halo(block: RowBlock) -> RowBlock:
    first, end = block.starts[block.comm.rank : block.comm.rank + 2]
    own = block.csr.copy()
    own.data[(own.indices < first) | (own.indices >= end)] = 0
    own.eliminate_zeros()
    return RowBlock.from_local(own, block.comm)


def level_row(index: int, level: dict[str, float]) -> dict[str, object]:
    return {
        "level": index,
        "rows": f"{level['rows']:,}",
        "ranks": level["ranks"],
        "exchanges": level["exchanges"],
        "largest, bytes": f"{level['halo_bytes']:,}",
        "in messages": in_seconds(level["halo_seconds"]),
        "in all": in_seconds(level["seconds"]),
    }


def main(comm: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("--matrix", metavar="SPEC", default="poisson2d:1000")
    parser.add_argument("--variants", nargs="+", choices=BUILT_IN, default=list(PAPER_VARIANTS))
    parser.add_argument("--steps", type=number(int, 1), default=40)
    parser.add_argument("--precond", choices=("none", "amg"), default="none")
    parser.add_argument("--no-halo", action="store_true", help="drop the entries that join two ranks' rows")
    options = parser.parse_args()

    block = load_rows(Recipe(options.matrix), comm)
    if options.no_halo:
        block = without_halo(block)
    matrix = stored_operator(block)
    M = built_in("amg", ReducedSystem(matrix)) if options.precond == "amg" else None
    alone, (halo_seconds, halo_bytes) = reduction_seconds(comm), halo_cost(matrix.stored)
    print(
        f"{options.matrix} on {comm.size} ranks. With nothing to hide behind, a reduction takes {in_seconds(alone)} "
        f"and a halo of {halo_bytes:,} bytes {in_seconds(halo_seconds)}.\n"
    )
    rows = [row for variant in options.variants for row in rows_of(matrix, variant, options.steps, alone, M)]
    if HAS_PETSC and comm.size > 1:
        peer = Petsc(block.csr, block.csr @ np.random.default_rng(0).random(block.n), comm, PLAIN)
        for variant in filter(PETSC_TYPES.__contains__, options.variants):
            seconds = peer.median_step_seconds(variant, "gamg" if M else "none", options.steps)
            rows.append({"variant": f"PETSc's {variant}", "step": in_seconds(seconds)})
        peer.free()
    print(tabulate(rows, "keys", "github", disable_numparse=True))
    if M:
        print("\nThe product, halo and sweeps above include the cycle. These are its levels:\n")
        levels = [level_row(index, level) for index, level in enumerate(profile_levels(M, options.steps))]
        print(tabulate(levels, "keys", "github", disable_numparse=True))
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
