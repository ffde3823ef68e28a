"""The paper's Figures 1 to 6."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pieces import FIGURE_2, FIGURE_3_STEPS, VARIANTS, WIDTHS, Arrays

from pcg.analysis.reports.curves import plot_steps
from pcg.analysis.reports.extension_plots import plot_eigenvalue_bins
from pcg.analysis.reports.style import BOUND_STYLE, ERROR_LABEL, MINIMAX_MARKERS, label, new_figure, variant_style

Pieces = dict[str, Arrays]
_PANEL = (3.7, 3.0)


def _convergence(axes: Axes, name: str, pieces: Pieces, legend: bool = True) -> None:
    for variant in VARIANTS:
        plot_steps(axes, pieces[name][variant], **variant_style(variant))
    plot_steps(axes, pieces[name]["bound"], label="bound in κ", **BOUND_STYLE)
    axes.set_ylim(1e-16, 10)
    label(axes, ERROR_LABEL, f"{name}, κ = {pieces[name]['kappa']:.3g}", legend=legend)


def figure_1(pieces: Pieces) -> Figure:
    figure, (axes,) = new_figure()
    _convergence(axes, "bcsstk03", pieces)
    return figure


def figure_2(pieces: Pieces) -> Figure:
    figure, panels = new_figure(2, 3, _PANEL)
    for axes, name in zip(panels, FIGURE_2, strict=True):
        _convergence(axes, name, pieces, legend=axes is panels[0])
    return figure


def figure_3(pieces: Pieces) -> Figure:
    """The sixth panel checks double precision with reorthogonalization against 32 digits."""
    figure, panels = new_figure(2, 3, _PANEL)
    for axes, name in zip(panels, [*FIGURE_3_STEPS, "bcsstk03"], strict=True):
        for width, line in zip(WIDTHS, ("-", "--"), strict=True):
            errors = pieces[f"exact {name} {width:g}"]["errors"]
            plot_steps(axes, errors, color="black", linestyle=line, linewidth=1.2, label=f"width {width:g}")
        label(axes, ERROR_LABEL, f"exact CG, {name}", legend=axes is panels[0])
    for width, name in zip(WIDTHS, ("32 digits", ""), strict=True):
        errors = pieces[f"exact bcsstk03 {width:g} at 32 digits"]["errors"]
        plot_steps(panels[-1], errors, label=name, markevery=30, **MINIMAX_MARKERS[0])
    label(panels[-1], ERROR_LABEL, "bcsstk03: double precision and 32 digits")
    return figure


def figure_4(pieces: Pieces) -> Figure:
    figure, (top, bottom) = new_figure(2, 1, (7.0, 2.7))
    piece = pieces["extension hscg"]
    plot_eigenvalue_bins(top, piece["ritz_values"], piece["eigenvalues_of_a"], 1e-8, "T after 500 steps of HSCG")
    plot_eigenvalue_bins(bottom, piece["eigenvalues"], piece["eigenvalues_of_a"], 1e-8, "the extended T")
    return figure


def figure_5(pieces: Pieces) -> Figure:
    figure, panels = new_figure(2, 3, _PANEL)
    for axes, name in zip(panels, [*FIGURE_3_STEPS, "model"], strict=True):
        values = pieces[name]["eigenvalues"]
        index = np.arange(1, len(values) + 1)
        axes.semilogy(index, values, ".", color="black", markersize=3, rasterized=len(values) > 500)
        if name == "bcsstk03":
            axes.plot(index[-4:], values[-4:], "o", color="#D55E00", fillstyle="none", label="well separated")
        label(axes, "eigenvalue", name, x="index")
    return figure


def figure_6(pieces: Pieces) -> Figure:
    figure, (axes,) = new_figure()
    _convergence(axes, "model", pieces)
    for delta, marker in zip(reversed(WIDTHS), MINIMAX_MARKERS, strict=True):
        plot_steps(axes, pieces[f"minimax {delta:g}"]["bound"], label=f"minimax, δ = {delta:g}", markevery=2, **marker)
    axes.legend(fontsize="small", handlelength=3)
    return figure


FIGURES = (figure_1, figure_2, figure_3, figure_4, figure_5, figure_6)
