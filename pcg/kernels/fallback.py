"""The NumPy fallback of the kernels. It runs where there is no compiler, and tests compare the C with it."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, reduce

import numpy as np
from scipy import sparse

from pcg.kernels.forms import Storage
from pcg.kernels.layout import BIN_BITS, BINS, NOT_FINITE_BIN, STAGES, TILE, Code, Layout, Op, Stage, is_scratch
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.survey import average_with_mirror, coupling, survey

_Product = Callable[[np.ndarray], np.ndarray]
_SMALLEST_EXPONENT = -1074
_LARGEST_EXACT_TERM = 2.0**974


class NumpyKernels:
    name, uses_threads = "numpy", False

    survey, coupling = staticmethod(survey), staticmethod(coupling)
    average_with_mirror = staticmethod(average_with_mirror)

    def linked_places(self, rows: LocalRows, threshold: float, first: int) -> np.ndarray:
        # Loading it would add to the time of `import pcg`.
        from scipy.sparse.csgraph import connected_components

        is_strong = np.abs(rows.values.ravel()) >= threshold
        ends = rows.row_of_each()[is_strong] + first, rows.columns[is_strong]
        graph = sparse.coo_array((np.ones(len(ends[0]), bool), ends), (rows.width, rows.width))
        components = connected_components(graph, directed=False)[1]
        return np.unique(components, return_index=True)[1][components].astype(np.int32)

    def split_sums(self, rows: LocalRows, labels: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        numbers, values = rows.row_of_each(), rows.values.ravel()
        is_inside = labels[rows.columns] == labels[numbers + first]
        inside = np.bincount(numbers, np.where(is_inside, values, 0), rows.height)
        outside = np.bincount(numbers, np.where(is_inside, 0, np.abs(values)), rows.height)
        return inside.astype(float), outside.astype(float)

    def reverse_cuthill_mckee(self, csr: sparse.csr_array) -> np.ndarray:
        """SciPy starts each part at a row of least degree, and breaks ties by a sort whose result depends on the
        processor. So the first such row is made the only one: SciPy counts a diagonal entry twice, and it loses that.
        """
        from scipy.sparse import csgraph

        starts, lengths = csr.indptr, np.diff(csr.indptr)
        graph = sparse.csr_matrix((np.broadcast_to(1.0, csr.nnz), csr.indices.copy(), starts), csr.shape)
        _, parts = csgraph.connected_components(graph, connection="strong")
        by_length = np.lexsort((lengths, parts))
        seeds = by_length[np.flatnonzero(np.diff(parts[by_length], prepend=-1))]
        for seed in seeds[lengths[seeds] > 1]:
            columns = graph.indices[starts[seed] : starts[seed + 1]]
            columns[columns == seed] = columns[columns != seed][0]
        order, first_rows = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True), np.unique(parts, True)[1]
        return order[np.argsort(first_rows[parts[order]], kind="stable")]

    def sorted_rows(self, csr: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
        picked = csr[numbers]
        picked.sort_indices()
        return picked

    def absolute_sums(self, rows: LocalRows, weights: np.ndarray) -> np.ndarray:
        return rows._replace(values=np.abs(rows.values)).as_csr() @ weights.ravel()

    def gather(self, values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
        result[:] = np.append(values, 0.0)[positions]

    def store(self, rows: LocalRows, layout: Layout, symmetric: bool) -> Storage:
        return Storage(plain=LocalRows.from_scipy(rows.as_csr().copy()))

    def products_before_storing(self, rows: LocalRows) -> float:
        return np.inf

    def rows_of(self, storage: Storage, count: int, layout: Layout, with_zeros: bool = False) -> LocalRows:
        assert storage.plain
        return storage.plain.copy(with_zeros)

    def sweep(
        self,
        ops: Sequence[Op],
        lead: int,
        tasks: np.ndarray,
        layout: Layout,
        storage: Storage,
        active: np.ndarray | None = None,
    ) -> Callable[[int, int], None]:
        (tasks,) = tasks

        @cache
        def rows_of(first: int, last: int, stage: Stage) -> tuple[slice | np.ndarray, int, _Product | None]:
            tiles = np.sort(tasks[first:last][tasks[first:last] % STAGES == stage] // STAGES)
            rows: slice | np.ndarray = (TILE * tiles[:, None] + np.arange(TILE)).ravel()
            if len(tiles) and tiles[-1] - tiles[0] + 1 == len(tiles):
                rows = slice(TILE * tiles[0], TILE * (tiles[-1] + 1))
            if not (storage.plain and stage == Stage.TRAIL):
                return rows, len(tiles), None
            plain = storage.plain if storage.plain.shape == (1, 1) else storage.plain.copy(with_zeros=True)
            part = plain._replace(starts=np.pad(plain.starts, (0, -plain.height % TILE), mode="edge")).as_csr()[rows]
            return rows, len(tiles), lambda vector: part @ layout.with_ghosts(vector)

        def run(first: int, last: int) -> None:
            for op in ops:
                if first == 0 and op.is_dot:
                    op.sum[:] = 0
            with np.errstate(all="ignore"):
                _run_ops(ops[:lead], *rows_of(first, last, Stage.LEAD), active)
                _run_ops(ops[lead:], *rows_of(first, last, Stage.TRAIL), active)

        return run

    def round_sums(self, bins: np.ndarray) -> list[float]:
        return [_round_bins(row) for row in bins.reshape(-1, BINS).tolist()]

    def accepts_lines(self, table: np.ndarray, text: bytes | memoryview) -> bool:
        return not reduce(lambda state, byte: table[state, byte], bytes(text) + b"\n", 0)


def _run_ops(
    ops: Sequence[Op], rows: slice | np.ndarray, count: int, multiply: _Product | None, active: np.ndarray | None
) -> None:
    """A single vector is taken for a panel of one column."""
    scratch: dict[int, np.ndarray] = {}

    def read(vector: np.ndarray) -> np.ndarray:
        if is_scratch(vector):
            return scratch[id(vector)] if id(vector) in scratch else np.zeros((count * TILE, 1))
        return vector[rows].reshape(count * TILE, -1)

    if count == 0:
        return
    for op in ops:
        if op.is_dot:
            for terms, total in zip((read(op.x) * read(op.y)).T.copy(), np.atleast_2d(op.sum), strict=True):
                if op.code == Code.DOT:
                    total += np.sum(terms)
                else:
                    _add_exactly(terms, total)
            continue
        if op.code == Code.PRODUCT:
            assert multiply
            result = multiply(op.y).reshape(count * TILE, -1)
        elif op.code == Code.TIMES:
            result = read(op.x) * read(op.y)
        else:
            result = op.sign * op.scalar.ravel() * read(op.y)
            if op.code == Code.AXPY:
                result += read(op.x)
        if is_scratch(op.z):
            scratch[id(op.z)] = result
        else:
            op.z[rows] = result[:, 0] if active is None else np.where(active, result, op.z[rows])


def _add_exactly(terms: np.ndarray, bins: np.ndarray) -> None:
    largest = np.abs(terms).max()
    if not largest < _LARGEST_EXACT_TERM:
        bins[NOT_FINITE_BIN] = 1
        return
    place = (np.frexp(largest)[1] - 1 - _SMALLEST_EXPONENT) // BIN_BITS
    while terms.any():
        exponent = BIN_BITS * place + _SMALLEST_EXPONENT
        units = np.trunc(np.ldexp(terms, -exponent))
        carry, digit = divmod(int(units.astype(np.int64).sum()), 2**BIN_BITS)
        bins[place : place + 2] += (digit, carry)
        terms = terms - np.ldexp(units, exponent)
        place -= 1


def _round_bins(bins: list[int]) -> float:
    if bins[NOT_FINITE_BIN]:
        return float("nan")
    units = sum(digit << BIN_BITS * place for place, digit in enumerate(bins))
    return float(Fraction(units, 2**-_SMALLEST_EXPONENT))
