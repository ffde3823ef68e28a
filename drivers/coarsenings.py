"""What multigrid's choice of a coarsening costs: python drivers/coarsenings.py.

On porous media from smooth to rough, and on the graphs of pictures, it times whole solves with both coarsenings. The
ratio is the time of the one that `auto` takes, over that of the faster.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from timeit import timeit

import numpy as np
from helpers.applications import finite_volumes
from helpers.benchmark_tables import Row, print_heading, print_table
from helpers.hard_problems import patches, picture
from scipy import ndimage, sparse

import pcg
from pcg.base.command_line import Parser, number
from pcg.base.words import in_seconds

COARSENINGS = "aggregation", "classical"


def media(cells: int) -> Iterator[tuple[str, sparse.csr_array]]:
    for dimensions, correlation, decades in product((2, 3), (0, 1, 2, 4), (3, 6, 9, 12)):
        noise = np.random.default_rng(0).standard_normal((round(cells ** (1 / dimensions)),) * dimensions)
        field = ndimage.gaussian_filter(noise, correlation)
        permeability = 10 ** (decades * field / np.ptp(field))
        yield f"{dimensions}D, {decades} decades over {correlation} cells", finite_volumes(permeability)
    for make in (picture, patches):
        yield make.__name__, make(round(cells**0.5)).matrix


def row_of(name: str, matrix: sparse.csr_array, repeats: int) -> Row:
    b, steps = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0]), {}

    def solve(coarsening: str) -> None:
        steps[coarsening] = pcg.solve(matrix, b, M=pcg.multigrid(matrix, coarsening=coarsening), maxiter=500).iterations

    turns = [[timeit(partial(solve, each), number=1) for each in COARSENINGS] for _ in range(repeats)]
    seconds = dict(zip(COARSENINGS, np.min(turns, axis=0).tolist(), strict=True))
    chosen = "classical" if "classical" in str(pcg.multigrid(matrix)) else "aggregation"
    times: Row = {each: f"{in_seconds(seconds[each])} ({steps[each]})" for each in COARSENINGS}
    return {"medium": name, **times, "auto": chosen, "ratio": f"{seconds[chosen] / min(seconds.values()):.2f}"}


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("--cells", type=number(int, 1000), default=1_000_000)
    parser.add_argument("--repeats", type=number(int, 1), default=2, help="turns, of which the best counts")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = [row_of(name, matrix, options.repeats) for name, matrix in media(options.cells)]
    print_heading()
    print_table("Whole times, with the steps in brackets", rows)


if __name__ == "__main__":
    main()
