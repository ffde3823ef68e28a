"""Some rows of a stored matrix, in the numbers that the user gave them."""

from typing import NamedTuple

import numpy as np

from pcg.matrices.block_matrix import BlockMatrix
from pcg.parallel.domain import Domain

# A longer row is cut short, since every rank may get the sample.
_LONGEST_ROW = 1000


class Sample(NamedTuple):
    """The entries of the sampled rows that this rank has."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def sample_of(matrix: BlockMatrix, domain: Domain, chosen: np.ndarray, factors: np.ndarray | None = None) -> Sample:
    """Read the rows with these ascending numbers. Each column is divided by its entry of `factors`. Collective.

    A complex entry gives two real ones.
    """
    comm, rows, parts, solved = domain.comm, domain.rows, domain.dtype.itemsize // 8, chosen
    if domain.renumbering:
        own = chosen[(rows.start <= chosen) & (chosen < rows.stop)]
        solved = np.concatenate(comm.allgather(domain.renumbering.numbers[own - rows.start]))
    here = (rows.start <= solved) & (solved < rows.stop)
    first = matrix.rows.starts[parts * (solved[here] - rows.start)]
    lengths = matrix.rows.starts[parts * (solved[here] - rows.start) + 1] - first
    sample = matrix.rows.taken(first, np.minimum(lengths, _LONGEST_ROW))

    def of_columns(given: np.ndarray) -> np.ndarray:
        return matrix.columns.spread(np.repeat(domain.inward(given), parts))[sample.columns]

    if domain.renumbering:
        columns = of_columns(np.arange(rows.start, rows.stop))
    else:
        columns = matrix.columns.numbers(sample.columns).astype(np.int64) // parts
    values = sample.values.ravel() if factors is None else sample.values.ravel() / of_columns(factors)
    return Sample(chosen[here][sample.row_of_each()], columns, values)
