"""The benchmark's results as Markdown tables."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from tabulate import tabulate

from helpers.contenders import HAS_PETSC, Storage
from helpers.matrices import STIFFNESS
from pcg.base.words import in_seconds
from pcg.kernels import chosen_kernels

Row = dict[str, object]


class StepTimes(NamedTuple):
    matrix: str
    ranks: int
    variant: str
    jacobi: bool
    times: dict[str, list[float]]  # by contender, one a turn
    bytes: float
    triad: float
    storage: Storage | None

    def ratio(self, other: str) -> float:
        """The median over the turns, since a shared machine changes speed from one to the next."""
        return float(np.median(np.divide(self.times[other], self.times["pcg"])))


class WholeSolves(NamedTuple):
    matrix: str
    ranks: int
    steps: int
    reason: str
    turns: np.ndarray  # by turn, then by contender with pcg first: the seconds and the peak bytes
    storages: list[Storage]  # PETSc's, as the later contenders
    ksp_over_solve: float | None


def print_tables(steps: Sequence[StepTimes], solves: Sequence[WholeSolves]) -> None:
    print_heading()
    print_table("Time a step", [_step_cells(entry) for entry in steps])
    if HAS_PETSC:
        print_table("PETSc's time a step over ours, without Jacobi / with it", _ratios(steps))
    print_table("HSCG with Jacobi to rtol = 1e-8, from CSR rows", [_whole_cells(entry) for entry in solves])


def print_heading() -> None:
    peer = "PETSc is left out, since petsc4py is not installed"
    if HAS_PETSC:
        from petsc4py import PETSc

        peer = f"PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}"
    print(f"\n{chosen_kernels().name} kernels; {peer}. ± is half the range over the median.")


def print_table(title: str, rows: list[Row]) -> None:
    if rows:
        print(f"\n{title}\n\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}")


def spread(times: Sequence[float] | np.ndarray) -> str:
    median = float(np.median(times))
    return f"{in_seconds(median)} ±{np.ptp(times) / 2 / median:.0%}"


def _step_cells(entry: StepTimes) -> Row:
    cells: Row = {"matrix": entry.matrix, "ranks": entry.ranks, "variant": entry.variant}
    cells["Jacobi"] = "yes" if entry.jacobi else "no"
    for name, times in entry.times.items():
        cells[name] = spread(times)
        if name != "pcg":
            cells[f"{name} / pcg"] = f"{entry.ratio(name):.2f}"
    rate = entry.bytes / np.median(entry.times["pcg"])
    cells["of triad"] = f"{rate / entry.triad:.0%} of {entry.triad / 1e9:.0f} GB/s"
    if entry.storage:
        cells["PETSc's storage"] = f"{entry.storage.kind} {entry.storage.block}"
    return cells


def _ratios(entries: Sequence[StepTimes]) -> list[Row]:
    ratios = defaultdict(list)
    for entry in entries:
        names = [entry.matrix, "bcsstk, geometric mean"] if entry.matrix in STIFFNESS else [entry.matrix]
        for name in names:
            ratios[entry.ranks, name, entry.variant, entry.jacobi].append(entry.ratio("PETSc"))
    rows = []
    for ranks, name in sorted({key[:2] for key in ratios}):
        row: Row = {"matrix": name, "ranks": ranks}
        for variant in dict.fromkeys(entry.variant for entry in entries):
            without, with_jacobi = (geometric_mean(ratios[ranks, name, variant, jacobi]) for jacobi in (False, True))
            row[variant] = f"{without:.2f} / {with_jacobi:.2f}"
        rows.append(row)
    return rows


def _whole_cells(entry: WholeSolves) -> Row:
    seconds, peaks = np.median(entry.turns, axis=0).T
    cells: Row = {"matrix": entry.matrix, "ranks": entry.ranks, "steps": entry.steps, "reason": entry.reason}
    cells |= {"pcg": spread(entry.turns[:, 0, 0]), "pcg's peak": f"{peaks[0] / 1e6:.0f} MB"}
    if HAS_PETSC:
        best = 1 + np.argmin(seconds[1:])
        cells |= {"PETSc": spread(entry.turns[:, best, 0]), "PETSc's peak": f"{peaks[1:].min() / 1e6:.0f} MB"}
        cells["PETSc / pcg"] = f"{seconds[best] / seconds[0]:.2f}"
        with_blocks = [peak for peak, storage in zip(peaks[1:], entry.storages, strict=True) if storage.kind == "baij"]
        cells["peak with BAIJ"] = f"{with_blocks[0] / 1e6:.0f} MB" if with_blocks else ""
        cells["pcg as a KSP / solve"] = f"{entry.ksp_over_solve:.2f}"
    return cells
