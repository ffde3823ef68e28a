"""How figures look: the paper's line styles, so that they read without colour."""

import io
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from pcg.base.outputs import written_whole


class Look(TypedDict, total=False):
    """The properties of Matplotlib's lines that our styles set."""

    color: str
    fillstyle: str
    linestyle: str | tuple[int, tuple[int, ...]]
    linewidth: float
    marker: str
    markeredgecolor: str
    markersize: float


class Style(Look, total=False):
    """A `Look`, with the properties that belong to a single curve."""

    alpha: float
    label: str
    markevery: int | slice


# Okabe and Ito's colours, which colour-blind readers can tell apart.
_VARIANT_STYLES: dict[str, Look] = {
    "hscg": {"color": "#0072B2", "linestyle": "-", "linewidth": 2.0},
    "cgcg": {"color": "#E69F00", "linestyle": "--", "linewidth": 1.6},
    "gvcg": {"color": "#009E73", "linestyle": "-.", "linewidth": 1.6},
    "gvcg-shifted": {"color": "#CC79A7", "linestyle": (0, (5, 1, 1, 1, 1, 1)), "linewidth": 1.6},
    "pipeprcg": {"color": "#D55E00", "linestyle": (0, (1, 1)), "linewidth": 1.8},
    "groppcg": {"color": "#56B4E9", "linestyle": (0, (8, 2)), "linewidth": 1.6},
    "gvcg-replaced": {"color": "#332288", "linestyle": (0, (3, 1)), "linewidth": 1.4},
    "deep:2": {"color": "#7A7A00", "linestyle": (0, (6, 1, 2, 1)), "linewidth": 1.4},
    "flexible": {"color": "#444444", "linestyle": (0, (2, 3)), "linewidth": 1.4},
}
_OTHER_COLOURS = "#8B0000", "#882255", "#117733", "#A0522D", "#6A3D9A", "#008B8B", "#B8860B"
# One for each of the styles above, and then for the other colours.
_MARKERS = "os^vDPX*p<>dhH84"
_MARKS_A_CURVE = 5
# A longer curve that oscillates would fill an area, and hide those behind it.
_MOST_POINTS, _BINS = 300, 80
BOUND_STYLE: Look = {"color": "black", "linestyle": "-", "linewidth": 0.8}
MINIMAX_MARKERS: list[Look] = [
    {"color": "black", "linestyle": "", "marker": marker, "fillstyle": "none", "markersize": 5} for marker in "o+"
]
_INCHES_AN_ENTRY = 1.7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
ERROR_LABEL = "relative A-norm error"


class _PowersOfTen(LogFormatter):
    """Writes tick labels in plain text. Typesetting Matplotlib's formulas would take a third of a plot's time."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not super().__call__(x, pos):
            return ""
        digits, exponent = f"{x:.3e}".split("e")
        power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
        return power if float(digits) == 1 else f"{float(digits):g}×{power}"


class NotebookFigure(Figure):
    """Shows itself in a notebook. A plain Figure does so only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()


def variant_style(variant: str, **changes: Unpack[Style]) -> Style:
    colour = _OTHER_COLOURS[(_place(variant) - len(_VARIANT_STYLES)) % len(_OTHER_COLOURS)]
    other: Look = {"color": colour, "linestyle": ":", "linewidth": 1.6}
    return {**_VARIANT_STYLES.get(variant, other), "label": as_text(variant.upper()), **changes}


def _place(variant: str) -> int:
    if variant in _VARIANT_STYLES:
        return list(_VARIANT_STYLES).index(variant)
    return len(_VARIANT_STYLES) + zlib.crc32(variant.encode()) % len(_OTHER_COLOURS)


def as_text(name: str) -> str:
    """Escape a user's name, so that Matplotlib does not read it as a formula."""
    return name.replace("$", r"\$")


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.8)) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def share_axes(panels: Sequence[Axes], y: bool = True) -> None:
    """Give panels that are compared the same limits. Call it once they are drawn."""
    for axes in panels[1:]:
        axes.sharex(panels[0])
        if y:
            axes.sharey(panels[0])
    panels[0].autoscale(axis="both" if y else "x")


def plot_steps(axes: Axes, values: np.ndarray, first: int = 0, **style: Unpack[Style]) -> None:
    """Plot a series on a log scale, on which a zero leaves a gap."""
    _plot_line(axes, first + np.arange(len(values)), _positive(values), style)


def plot_variant(
    axes: Axes, variant: str, curves: Sequence[np.ndarray], first: int = 0, **changes: Unpack[Style]
) -> None:
    """Plot a variant's series; or the median of its repeats, in a band that holds them all.

    Each variant has its marks at steps of its own, so it shows even where another's curve covers it.
    """
    style = variant_style(variant, **changes)
    # A run that has ended counts with its last value.
    longest = max(map(len, curves))
    table = np.sort([np.pad(_positive(curve), (0, longest - len(curve)), "edge") for curve in curves], axis=0)
    steps, values = first + np.arange(longest), table[len(table) // 2]
    if len(curves) > 1:
        axes.fill_between(steps, table[0], table[-1], color=style["color"], alpha=0.18, linewidth=0)
        for edge, name in ((table[0], "least"), (table[-1], "greatest")):
            axes.plot(steps, edge, visible=False, gid=f"{style['label']}, {name}")
        last = sorted(map(len, curves))[len(curves) // 2]
        steps, values = steps[:last], values[:last]
    if _oscillates(values):
        axes.plot(steps, values, color=style["color"], alpha=0.2, linewidth=0.4, gid=style["label"])
        steps, values = _binned(steps, values)
        gid = f"{style['label']}, median of nearby steps"
    else:
        gid = style["label"]
    place, gap = _place(variant), max(1, len(steps) // _MARKS_A_CURVE)
    marks: Style = {"marker": _MARKERS[place], "markersize": 5, "fillstyle": "none"}
    marks["markevery"] = slice(int((0.1 + place * 0.618) % 1 * gap), None, gap)
    _plot_line(axes, steps, values, {**marks, **style}, gid)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _oscillates(values: np.ndarray) -> bool:
    digits = np.log10(values[values > 0])
    return len(digits) > _MOST_POINTS and np.abs(np.diff(digits)).sum() > 3 * np.ptp(digits) + 10


def _binned(steps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the medians of short stretches, between the curve's own ends."""
    steps, values = steps[values > 0], values[values > 0]
    middles, medians = ([np.median(part) for part in np.array_split(each[1:-1], _BINS)] for each in (steps, values))
    return np.array([steps[0], *middles, steps[-1]]), np.array([values[0], *medians, values[-1]])


def _plot_line(axes: Axes, steps: np.ndarray, values: np.ndarray, style: Style, gid: str | None = None) -> None:
    if np.count_nonzero(values > 0) < 3:
        style.setdefault("marker", "o")
    axes.plot(steps, values, gid=gid, **style)
    if not (values > 0).any():
        axes.update_datalim([(steps[0] if len(steps) else 0, 1.0)])
    axes.set_yscale("log")


def label(axes: Axes, y: str, title: str = "", x: str = "step", legend: bool = True) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(as_text(title), fontsize="medium")
    axes.grid(alpha=0.25)
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_major_formatter(), LogFormatter):
            axis.set_major_formatter(_PowersOfTen())
            axis.set_minor_formatter(_PowersOfTen())
    if x == "step":
        axes.locator_params(axis="x", integer=True)
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", handlelength=3)


def legend_below(figure: Figure) -> None:
    """Draw one legend for all panels below them, where it covers no curve."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    for legend in figure.legends[:]:
        legend.remove()
    if entries:
        columns = min(len(entries), int(figure.get_figwidth() / _INCHES_AN_ENTRY))
        look = {"ncols": columns, "fontsize": "small", "handlelength": 3}
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", **look)


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> None:
    with written_whole(path) as partial:
        figure.savefig(partial, format=path.suffix[1:], dpi=dpi)
