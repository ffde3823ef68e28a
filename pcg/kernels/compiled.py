"""The kernels in C, for one instruction set."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pcg.kernels.block_loops import for_c
from pcg.kernels.forms import Storage
from pcg.kernels.graph_loops import reverse_cuthill_mckee, sorted_rows
from pcg.kernels.layout import Layout, Op, Survey
from pcg.kernels.library import C
from pcg.kernels.local_rows import LocalRows
from pcg.kernels.parts import Part, by_rows, by_spans
from pcg.kernels.sliced import ENTRY_COSTS
from pcg.kernels.storage import products_before_storing, rows_of, store
from pcg.kernels.survey import average_with_mirror, survey


def instruction_sets() -> list[str]:
    """List the instruction sets that this processor runs, the fastest first."""
    return [name for name in ENTRY_COSTS if C.supports(name)]


class CompiledKernels:
    uses_threads = True
    reverse_cuthill_mckee, sorted_rows = staticmethod(reverse_cuthill_mckee), staticmethod(sorted_rows)
    rows_of, products_before_storing = staticmethod(rows_of), staticmethod(products_before_storing)

    def __init__(self, name: str) -> None:
        self.name = name
        self.round_sums = C.round_sums
        self.accepts_lines = C.accepts_lines

    def survey(self, csr: sparse.csr_array, first_row: int) -> Survey:
        if max(csr.shape[1], csr.nnz) >= 2**31:
            return survey(csr, first_row)
        diagonal, off_diagonal = np.zeros(csr.shape[0], csr.dtype), np.empty(csr.shape[0])

        def hashes_of(part: Part) -> tuple[int, int, int]:
            rows = part.matrix.for_c(first_row + part.rows.start)
            return C.survey(rows, csr.dtype.kind == "c", diagonal[part.rows], off_diagonal[part.rows])

        hashes = zip(*by_rows(LocalRows.from_scipy(csr), hashes_of), strict=True)
        return Survey(diagonal, off_diagonal, *[sum(each) % 2**64 for each in hashes])

    def average_with_mirror(
        self, rows: LocalRows, mirrored: np.ndarray, scales: np.ndarray, first: int
    ) -> tuple[float, np.ndarray]:
        if mirrored.dtype.kind == "c":
            return average_with_mirror(rows, mirrored, scales, first)
        off_diagonal = np.empty(rows.height)
        return C.average_with_mirror(rows.for_c(first), mirrored, scales, off_diagonal), off_diagonal

    def coupling(self, rows: LocalRows, row_size: np.ndarray, column_size: np.ndarray, first: int) -> np.ndarray:
        result = np.empty(len(row_size))
        C.coupling(rows.for_c(first), row_size, column_size, result)
        return result

    def linked_places(self, rows: LocalRows, threshold: float, first: int) -> np.ndarray:
        parents = np.arange(rows.width, dtype=np.int32)
        C.join_linked(rows.for_c(first), threshold, parents, rows.width)
        return parents

    def split_sums(self, rows: LocalRows, labels: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        inside, outside = np.empty(rows.height), np.empty(rows.height)
        labels = np.ascontiguousarray(labels, np.int64)

        def split(part: Part) -> None:
            C.split_sums(part.matrix.for_c(first + part.rows.start), labels, inside[part.rows], outside[part.rows])

        by_rows(rows, split)
        return inside, outside

    def absolute_sums(self, rows: LocalRows, weights: np.ndarray) -> np.ndarray:
        sums = np.empty(rows.height)
        by_rows(rows, lambda part: C.absolute_sums(for_c(part.matrix), weights, sums[part.rows]))
        return sums

    def gather(self, values: np.ndarray, positions: np.ndarray, result: np.ndarray) -> None:
        count = len(positions)
        by_spans(count, count, lambda span: C.gather(values, positions[span], span.stop - span.start, result[span]))

    def store(self, rows: LocalRows, layout: Layout, symmetric: bool) -> Storage:
        return store(rows, layout, symmetric, self.name)

    def sweep(
        self,
        ops: Sequence[Op],
        lead: int,
        tasks: np.ndarray,
        layout: Layout,
        storage: Storage,
        active: np.ndarray | None = None,
    ) -> Callable[[int, int], None]:
        triangle, sliced, plain = storage
        rows, has_singles = plain and plain.for_c(layout.first), plain and plain.values.dtype == np.float32
        matrix = triangle, sliced, rows, has_singles, plain.shape[0] if plain else 1, storage.nbytes
        return C.Sweep(self.name, tuple(ops), lead, tasks, tasks.shape, *matrix, active).run
