"""Pictures of an extension: the paper's histograms, and exact CG on T over the run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcg.analysis.extension import Extension
from pcg.analysis.reports.curves import plot_steps
from pcg.analysis.reports.style import ERROR_LABEL, label, new_figure, share_axes, variant_style

# The paper's, of ‖A‖. Bins that followed the result could show no failure.
_REACH = 1e-8


def extension_figure(extension: Extension, variant: str, name: str) -> Figure:
    figure, (residuals, errors, before, after) = new_figure(2, 2, (5.6, 3.6))
    for axes, index, quantity in ((residuals, 0, "relative residual norm"), (errors, 1, f"{ERROR_LABEL}, from r")):
        plot_steps(axes, extension.recorded[index], **variant_style(variant, linewidth=3, alpha=0.55))
        plot_steps(axes, extension.exact[index], color="black", linewidth=0.7, label="exact CG on T")
        label(axes, quantity, name)
    share_axes([residuals, errors])
    steps = len(extension.ritz_values)
    plot_eigenvalue_bins(before, extension.ritz_values, extension.eigenvalues_of_a, _REACH, f"T after {steps} steps")
    plot_eigenvalue_bins(after, extension.eigenvalues, extension.eigenvalues_of_a, _REACH, "the extended T")
    # With room for the legend.
    top = 1.3 * max(axes.get_ylim()[1] for axes in (before, after))
    for axes in (before, after):
        axes.set_ylim(0, top)
    return figure


def plot_eigenvalue_bins(axes: Axes, values: np.ndarray, of_a: np.ndarray, reach: float, title: str) -> None:
    """Draw a histogram whose even bins lie within `reach` of an eigenvalue of A, and whose odd bins lie in between."""
    apart = np.diff(of_a) > 2 * reach
    edges = np.column_stack([of_a[np.append(True, apart)] - reach, of_a[np.append(apart, True)] + reach]).ravel()
    counts = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
    bins = np.arange(1, len(counts) + 1)
    near = f"within {reach:.0e} of an eigenvalue of A: {counts[1::2].sum()}"
    axes.bar(bins[1::2], counts[1::2], 1, color="#0072B2", label=near)
    between = np.flatnonzero(counts[::2]) * 2
    axes.bar(bins[between], counts[between], 1, color="#D55E00")
    axes.plot(bins[between], counts[between], "v", color="#D55E00", label=f"in between: {counts[::2].sum()}")
    label(axes, "eigenvalues in the bin", title, x="bin, from the smallest eigenvalue to the largest")
