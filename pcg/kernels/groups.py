"""The NumPy fallback of c/groups.c."""

import numpy as np
from scipy import sparse

from pcg.kernels.local_rows import LocalRows


def linked_places(rows: LocalRows, threshold: float, first: int) -> np.ndarray:
    # Loading it would add to the time of `import pcg`.
    from scipy.sparse.csgraph import connected_components

    is_strong = np.abs(rows.values.ravel()) >= threshold
    ends = rows.row_of_each()[is_strong] + first, rows.columns[is_strong]
    graph = sparse.coo_array((np.ones(len(ends[0]), bool), ends), (rows.width, rows.width))
    components = connected_components(graph, directed=False)[1]
    return np.unique(components, return_index=True)[1][components].astype(np.int32)


def split_sums(rows: LocalRows, labels: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    numbers, values = rows.row_of_each(), rows.values.ravel()
    is_inside = labels[rows.columns] == labels[numbers + first]
    inside = np.bincount(numbers, np.where(is_inside, values, 0), rows.height)
    outside = np.bincount(numbers, np.where(is_inside, 0, np.abs(values)), rows.height)
    return inside.astype(float), outside.astype(float)
