"""Figures for print: each as a PDF, with its curves as CSV."""

import csv
import io
from collections.abc import Iterator, Mapping
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

from pcg.analysis.reports.style import prepare_figure, save_figure
from pcg.base.outputs import prepare_own_output, write_text

_COLUMNS = "panel,title,x_quantity,y_quantity,curve,x,y"
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def export_figures(figures: Mapping[str, Figure], folder: Path, prefix: str = "") -> list[Path]:
    """Write NAME.pdf and NAME.csv for each figure, and return the paths."""
    pairs = [(folder / f"{prefix}{name}.pdf", folder / f"{prefix}{name}.csv") for name in figures]
    for drawing, table in pairs:
        prepare_figure(drawing)
        prepare_own_output(table, _COLUMNS.encode())
    for figure, (drawing, table) in zip(figures.values(), pairs, strict=True):
        # Publishers refuse the default's Type 3 fonts.
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            save_figure(figure, drawing)
        write_text(table, as_csv(figure))
    return [path for pair in pairs for path in pair]


def as_csv(figure: Figure) -> str:
    """Write a row for each point. Panels count from 1, along the rows."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS.split(","))
    for number, axes in enumerate(figure.axes, 1):
        panel = number, *map(_as_text, (axes.get_title(), axes.get_xlabel(), axes.get_ylabel()))
        for name, points in _curves(axes):
            finite = points[np.isfinite(points).all(axis=1)]
            writer.writerows([*panel, _as_text(name), x, y] for x, y in finite.tolist())
    return text.getvalue()


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name of the user's."""
    return f"'{cell}" if cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


def _curves(axes: Axes) -> Iterator[tuple[str, np.ndarray]]:
    """Yield what has a label or, if the legend leaves it out, an id. Lines across the whole panel are no curves."""
    for line in axes.lines:
        name = str(line.get_gid() or line.get_label())
        if not name.startswith("_") and line.get_transform() is axes.transData:
            yield name, np.asarray(line.get_xydata())
    for bars in axes.containers:
        if isinstance(bars, BarContainer) and not str(bars.get_label()).startswith("_"):
            yield str(bars.get_label()), np.reshape([(bar.get_center()[0], bar.get_height()) for bar in bars], (-1, 2))
