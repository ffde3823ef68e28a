"""The convergence plot that every run saves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcg.record.reader import Run, RunFile
from pcg.reports.style import ERROR_LABEL, RESTART_MARKER, label, new_figure, plot_steps, variant_style


def convergence_figure(file: RunFile) -> Figure:
    """Residuals; and errors beside them, if they were recorded."""
    runs = file.runs.values()
    with_errors = all(run.error_a is not None for run in runs)
    with_true = all(run.true_residual_norm is not None for run in runs)
    figure, axes = new_figure(1, 2 if with_errors else 1)
    for run in runs:
        norms = run.true_residual_norm if with_true else run.residual_norm
        assert norms is not None
        _plot_run(axes[-1], run, norms / (norms[0] or 1))
        if with_errors and run.error_a is not None:
            _plot_run(axes[0], run, run.error_a)
    if any(run.restarts for run in runs):
        for panel in axes:
            panel.plot([], [], label="restart", **RESTART_MARKER)
    title = f"{file.name}, n = {file.n:,}"
    label(axes[-1], f"{'true' if with_true else 'updated'} residual norm over that of step 0", title)
    if with_errors:
        label(axes[0], ERROR_LABEL, title)
    return figure


def _plot_run(axes: Axes, run: Run, values: np.ndarray) -> None:
    style = variant_style(run.variant)
    plot_steps(axes, values, **style)
    if restarts := list(run.restarts):
        axes.plot(restarts, values[restarts], **(RESTART_MARKER | {"color": style["color"]}), zorder=3)
