"""How figures look: the paper's line styles, so that they read without colour."""

import io
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict, Unpack

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from pcg.base.outputs import prepare_own_output, written_whole

# PDF and PNG files both hold it as plain text.
_CREATOR = "pcg, drawn by Matplotlib"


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
BOUND_STYLE: Look = {"color": "black", "linestyle": "-", "linewidth": 0.8}
MINIMAX_MARKERS: list[Look] = [
    {"color": "black", "linestyle": "", "marker": marker, "fillstyle": "none", "markersize": 5} for marker in "o+"
]
_INCHES_PER_ENTRY = 1.7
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
    colour = _OTHER_COLOURS[(place_of(variant) - len(_VARIANT_STYLES)) % len(_OTHER_COLOURS)]
    other: Look = {"color": colour, "linestyle": ":", "linewidth": 1.6}
    return {**_VARIANT_STYLES.get(variant, other), "label": as_text(variant.upper()), **changes}


def place_of(variant: str) -> int:
    """Number a variant: first those with a style of their own, and then the others by their colour."""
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
        columns = min(len(entries), int(figure.get_figwidth() / _INCHES_PER_ENTRY))
        look = {"ncols": columns, "fontsize": "small", "handlelength": 3}
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", **look)


def prepare_figure(path: Path) -> None:
    """Check that a figure may be written there."""
    prepare_own_output(path, _CREATOR.encode())


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> None:
    with written_whole(path) as partial:
        figure.savefig(partial, format=path.suffix[1:], dpi=dpi, metadata={"Creator": _CREATOR})
