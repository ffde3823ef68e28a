"""The convergence plot that every run saves."""

from matplotlib.figure import Figure

from pcg.record.reader import RunFile
from pcg.reports.style import ERROR_LABEL, label, new_figure, plot_steps, variant_style


def convergence_figure(file: RunFile) -> Figure:
    """Residuals; and errors beside them, if they were recorded."""
    runs = file.runs.values()
    with_errors = all(run.error_a is not None for run in runs)
    with_true = all(run.true_residual_norm is not None for run in runs)
    figure, axes = new_figure(1, 2 if with_errors else 1)
    for run in runs:
        norms = run.true_residual_norm if with_true else run.residual_norm
        assert norms is not None
        plot_steps(axes[-1], norms / (norms[0] or 1), **variant_style(run.variant))
        if with_errors and run.error_a is not None:
            plot_steps(axes[0], run.error_a, **variant_style(run.variant))
    title = f"{file.name}, n = {file.n:,}"
    label(axes[-1], f"{'true' if with_true else 'updated'} residual norm over that of step 0", title)
    if with_errors:
        label(axes[0], ERROR_LABEL, title)
    return figure
