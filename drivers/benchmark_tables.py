"""The benchmark's results as Markdown tables."""

from collections import defaultdict
from statistics import geometric_mean
from typing import Any

import numpy as np
from contenders import HAS_PETSC
from matrices import STIFFNESS
from tabulate import tabulate

from pcg.drivers.display import in_seconds
from pcg.kernels import chosen_kernels

Row = dict[str, Any]


def print_tables(rows: list[Row]) -> None:
    steps = [row for row in rows if "times" in row]
    print(f"\n{chosen_kernels().name} kernels; {_peer()}. ± is half the range over the median.")
    _show("Time a step", [_step_cells(row) for row in steps])
    if HAS_PETSC:
        _show("PETSc's time a step over ours, without Jacobi / with it", _ratios(steps))
    _show("HSCG with Jacobi to rtol = 1e-8, from CSR rows", [_whole_cells(row) for row in rows if "whole" in row])


def _peer() -> str:
    if not HAS_PETSC:
        return "PETSc is left out, since petsc4py is not installed"
    from petsc4py import PETSc

    return f"PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}"


def _show(title: str, rows: list[Row]) -> None:
    if rows:
        print(f"\n{title}\n\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}")


def _spread(times: Any) -> str:
    return f"{in_seconds(np.median(times))} ±{np.ptp(times) / 2 / np.median(times):.0%}"


def _ratio(row: Row, other: str) -> float:
    """The median over the turns, since a shared machine changes speed from one to the next."""
    return float(np.median(np.divide(row["times"][other], row["times"]["pcg"])))


def _step_cells(row: Row) -> Row:
    cells = {key: row[key] for key in ("matrix", "ranks", "variant")} | {"Jacobi": "yes" if row["jacobi"] else "no"}
    for name, times in row["times"].items():
        cells[name] = _spread(times)
        if name != "pcg":
            cells[f"{name} / pcg"] = f"{_ratio(row, name):.2f}"
    rate = row["bytes"] / np.median(row["times"]["pcg"])
    cells["of triad"] = f"{rate / row['triad']:.0%} of {row['triad'] / 1e9:.0f} GB/s"
    return cells | ({"PETSc's storage": "{} {}".format(*row["storage"])} if row["storage"] else {})


def _ratios(rows: list[Row]) -> list[Row]:
    table: dict[tuple[str, int], dict[str, dict[bool, list[float]]]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(list))
    )
    for row in rows:
        for name in [row["matrix"], *["bcsstk, geometric mean"] * (row["matrix"] in STIFFNESS)]:
            table[name, row["ranks"]][row["variant"]][row["jacobi"]].append(_ratio(row, "PETSc"))
    return [
        {"matrix": name, "ranks": ranks}
        | {
            variant: " / ".join(f"{geometric_mean(ratios):.2f}" for ratios in both.values())
            for variant, both in cells.items()
        }
        for (name, ranks), cells in sorted(table.items(), key=lambda item: (item[0][1], item[0][0]))
    ]


def _whole_cells(row: Row) -> Row:
    seconds, peaks = np.median(row["whole"], axis=0).T
    cells = {key: row[key] for key in ("matrix", "ranks", "steps", "reason")}
    cells |= {"pcg": _spread(row["whole"][:, 0, 0]), "pcg's peak": f"{peaks[0] / 1e6:.0f} MB"}
    if HAS_PETSC:
        best = 1 + np.argmin(seconds[1:])
        cells |= {"PETSc": _spread(row["whole"][:, best, 0]), "PETSc's peak": f"{peaks[1:].min() / 1e6:.0f} MB"}
        cells["PETSc / pcg"] = f"{seconds[best] / seconds[0]:.2f}"
    return cells
