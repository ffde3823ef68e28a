"""What a few products with random vectors show of the rows of an operator, whose entries are not known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcg.base.hashing import mix
from pcg.parallel.comm import Comm
from pcg.parallel.domain import Domain
from pcg.solving.systems.fixed_rows import IdentityRows
from pcg.solving.systems.row_groups import WEAK, Grouping, RowGroups, as_one_group
from pcg.solving.systems.row_scales import RowScales, spread_of, typical_of

_PRODUCTS = 4
# The largest of a row's products is mostly about half of the sum of its magnitudes.
_SUM_OVER_PRODUCT = 2
# Among rows of one size, no estimate is this many times the typical one.
_LARGE = 8
_SAME_RATIO = 8 * np.finfo(float).eps


class ProbedRows(NamedTuple):
    scales: RowScales
    # The rows in which only the diagonal entry shows. Their columns may hold more.
    lone: IdentityRows | None


def probe_rows(domain: Domain, product: Callable[[np.ndarray], np.ndarray]) -> ProbedRows | None:
    """Probe an operator with five products. Returns None if they are zero or not finite. Collective."""
    comm, doubles = domain.comm, domain.dtype.itemsize // 8
    starts = doubles * np.array(domain.starts)
    numbers = np.arange(*starts[comm.rank : comm.rank + 2])

    def times(values: np.ndarray) -> np.ndarray:
        return product(values.view(domain.dtype)).view(float)

    # One hash gives 16 bits to each vector. They are uniform between -1 and 1, and never zero.
    bits = mix(numbers.astype(np.uint64) + np.uint64(1)).view(np.int16).reshape(-1, _PRODUCTS)
    largest, is_lone, diagonal = np.zeros(len(numbers)), np.ones(len(numbers), bool), None
    for column in bits.T:
        values = (column + 0.5) / 2**15
        image = times(values)
        with np.errstate(all="ignore"):
            diagonal = image / values if diagonal is None else diagonal
            is_lone &= np.abs(image - diagonal * values) < _SAME_RATIO * np.abs(image)
        largest = np.maximum(largest, np.abs(image))
    if diagonal is None or not 0 < domain.largest(largest) < np.finfo(float).max / _SUM_OVER_PRODUCT:
        return None

    is_filled = largest > 0
    is_lone = np.repeat(is_lone.reshape(-1, doubles).all(axis=1), doubles)
    # A diagonal operator has no lone rows, since people study CG on those.
    is_lone &= comm.allreduce(bool((is_filled & ~is_lone).any()), op=max)
    typical = _SUM_OVER_PRODUCT * typical_of(comm, largest[is_filled & ~is_lone])
    sums = np.where(is_filled, _SUM_OVER_PRODUCT * largest, typical)
    is_small = is_filled & ~is_lone & (sums < _LARGE * typical)
    image, groups = times(1.0 * is_small), []
    # Large rows could hide the small ones, and without large rows all may hang on weak links to the boundary.
    if comm.allreduce(bool((is_filled & ~is_small).any()), op=max) or domain.largest(image) < typical / WEAK:
        groups.append(_one_group(comm, starts, is_small, image, sums))
    ties = np.flatnonzero((sums > WEAK * typical) & ~is_lone)
    scales = RowScales(sums, groups, spread_of(comm, sums), typical, ties, are_estimates=True)
    rows = np.flatnonzero(is_lone[::doubles])
    return ProbedRows(scales, IdentityRows(rows, diagonal[::doubles][rows]) if comm.allreduce(len(rows)) else None)


def _one_group(comm: Comm, starts: np.ndarray, chosen: np.ndarray, image: np.ndarray, sums: np.ndarray) -> RowGroups:
    """Make the chosen rows a group. `image` is the product with ones in those rows, and zeros in the others."""
    numbers = np.arange(*starts[comm.rank : comm.rank + 2])
    labels = as_one_group(comm, starts[comm.rank], numbers, chosen)
    energy, outside = comm.allreduce(np.array([image[chosen].sum(), np.abs(image[~chosen]).sum()]))
    # The operator may be negative. Only the group's total of `outside` counts, so one row takes all of it.
    inside = np.sign(energy) * image * chosen
    return RowGroups(Grouping(comm, starts, labels), inside, outside * (chosen & (labels == numbers)), sums)
