"""The ghosts and the neighbours of the worst rank, counted for any number of ranks: python drivers/partitions.py."""

import sys
from collections.abc import Sequence
from time import perf_counter

import numpy as np
from helpers.matrices import whole_problem
from scipy import sparse
from tabulate import tabulate

from pcg.base.arrays import distinct, inverse
from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.files.problems.generators import boxes_of, is_grid
from pcg.matrices.compact import PARTITIONS, starts_along
from pcg.matrices.rows import order_and_starts
from pcg.parallel.comm import ALONE


def worst_rank(csr: sparse.csr_array, order: np.ndarray, starts: Sequence[int]) -> str:
    owners = np.searchsorted(starts, inverse(order), "right") - 1
    ghosts = neighbours = 0
    for rank in range(len(starts) - 1):
        columns = csr[order[starts[rank] : starts[rank + 1]]].indices
        remote = distinct(columns[owners[columns] != rank])
        ghosts, neighbours = max(ghosts, len(remote)), max(neighbours, len(distinct(owners[remote])))
    return f"{ghosts:,} ({neighbours})"


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("specs", metavar="SPEC", nargs="*", default=["poisson3d:256", "tetrahedra:80"])
    parser.add_argument("--ranks", nargs="+", type=number(int, 1), default=[8, 48, 64, 512])
    options = parser.parse_args(arguments)

    table = []
    for spec in options.specs:
        csr = whole_problem(spec, ALONE).matrix
        rows = np.arange(csr.shape[0])
        for ranks in options.ranks:
            table.append({"matrix": spec, "ranks": str(ranks), "rows a rank": f"{len(rows) // ranks:,}"})
            for partition in PARTITIONS:
                started = perf_counter()
                if partition == "compact" and is_grid(spec):
                    boxes = boxes_of(spec)
                    order, starts = inverse(boxes.numbers(rows)), starts_along(boxes.starts, ranks)
                else:
                    found, starts = order_and_starts(csr, ranks, partition)
                    order = rows if found is None else found
                table[-1][f"{partition}, seconds"] = f"{perf_counter() - started:.1f}"
                table[-1][partition] = worst_rank(csr, order, starts)
    print(tabulate(table, "keys", "github", disable_numparse=True))
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
