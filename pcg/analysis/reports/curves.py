"""Drawing series over the steps, so that long and coinciding ones stay legible."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcg.analysis.reports.style import Style, place_of, variant_style

# One for each `place_of`.
_MARKERS = "os^vDPX*p<>dhH84"
_MARKS_PER_CURVE = 5
# A longer curve that oscillates would fill an area, and hide those behind it. It is drawn faintly, under its peaks.
_MOST_POINTS, _BINS = 300, 80
_PEAKS = ", peaks"


def plot_steps(axes: Axes, values: np.ndarray, places: np.ndarray | None = None, **style: Unpack[Style]) -> None:
    """Plot a series on a log scale, on which a zero leaves a gap. Its `places` on the x-axis are 0, 1 and so on."""
    _plot_line(axes, np.arange(len(values)) if places is None else places[: len(values)], _positive(values), style)


def plot_variant(
    axes: Axes, variant: str, curves: Sequence[np.ndarray], places: np.ndarray | None = None, **changes: Unpack[Style]
) -> None:
    """Plot a variant's series; or the median of its repeats, in a band that holds them all.

    Each variant has its marks at steps of its own, so it shows even where another's curve covers it.
    """
    style = variant_style(variant, **changes)
    # A run that has ended counts with its last value.
    longest = max(map(len, curves))
    table = np.sort([np.pad(_positive(curve), (0, longest - len(curve)), "edge") for curve in curves], axis=0)
    steps, values = np.arange(longest) if places is None else places[:longest], table[len(table) // 2]
    if len(curves) > 1:
        axes.fill_between(steps, table[0], table[-1], color=style["color"], alpha=0.18, linewidth=0)
        for edge, name in ((table[0], "least"), (table[-1], "greatest")):
            axes.plot(steps, edge, visible=False, gid=f"{style['label']}, {name}")
        last = sorted(map(len, curves))[len(curves) // 2]
        steps, values = steps[:last], values[:last]
    if _oscillates(values):
        axes.plot(steps, values, color=style["color"], alpha=0.2, linewidth=0.4, gid=style["label"])
        steps, values = _peaks(steps, values)
        gid = style["label"] + _PEAKS
    else:
        gid = style["label"]
    place, gap = place_of(variant), max(1, len(steps) // _MARKS_PER_CURVE)
    marks: Style = {"marker": _MARKERS[place], "markersize": 5, "fillstyle": "none"}
    marks["markevery"] = slice(int((0.1 + place * 0.618) % 1 * gap), None, gap)
    _plot_line(axes, steps, values, {**marks, **style}, gid)


def has_peak_lines(figure: Figure) -> bool:
    return any(str(line.get_gid()).endswith(_PEAKS) for axes in figure.axes for line in axes.lines)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _oscillates(values: np.ndarray) -> bool:
    digits = np.log10(values[values > 0])
    return len(digits) > _MOST_POINTS and np.abs(np.diff(digits)).sum() > 3 * np.ptp(digits) + 10


def _peaks(steps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the highest point of each short stretch, between the curve's own ends."""
    first, *inner, last = np.flatnonzero(values > 0)
    kept = [first, *(part[values[part].argmax()] for part in np.array_split(inner, _BINS)), last]
    return steps[kept], values[kept]


def _plot_line(axes: Axes, steps: np.ndarray, values: np.ndarray, style: Style, gid: str | None = None) -> None:
    if np.count_nonzero(values > 0) < 3:
        style.setdefault("marker", "o")
    axes.plot(steps, values, gid=gid, **style)
    if not (values > 0).any():
        axes.update_datalim([(steps[0] if len(steps) else 0, 1.0)])
    axes.set_yscale("log")
