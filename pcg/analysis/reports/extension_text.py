"""An extension in words and numbers."""

import math

import mpmath
import numpy as np

from pcg.analysis.extension import Extension
from pcg.analysis.reports.page import Table
from pcg.base.words import counted

_MOST_MISMATCH = 0.25
# Of ‖A‖: hundreds of times the width that the paper finds for GVCG. Any run is exact CG on some matrix.
_MOST_WIDTH = 1e-4
_MEANINGS = {
    "interval_width": "interval width, over ‖A‖",
    "order": "order of T, J + n - m",
    "unconverged": "m, the unconverged vectors Y",
    "cluster_width": "cluster width",
    "conv_tol": "convergence tolerance",
    "orthonormality": "Y's distance from orthonormal",
    "next_vector_overlap": "q_(J+1)'s overlap with Y",
    "last_vector_distance": "q_J's distance from the span of Y",
    "residual_mismatch": "exact CG on T against the run: residuals differ by",
    "error_mismatch": "exact CG on T against the run: errors differ by",
}

CSV_HEADER = "alpha,beta\n"


def facts_of(extension: Extension) -> dict[str, float]:
    exact, recorded = extension.exact, extension.recorded
    return {
        "interval_width": extension.interval_width,
        "order": len(extension.alpha),
        "unconverged": extension.unconverged,
        "cluster_width": extension.cluster_width,
        "conv_tol": extension.conv_tol,
        **extension.properties._asdict(),
        "residual_mismatch": _mismatch(exact.residuals, recorded.residuals),
        "error_mismatch": _mismatch(exact.errors, recorded.errors),
    }


def faults_of(extension: Extension) -> list[str]:
    """List the reasons why the extension does not explain the run. The list is empty if it does."""
    facts, faults = facts_of(extension), []
    if extension.parted_at is not None:
        faults.append(
            f"the updated residual, which T describes, parted from the true one at step {extension.parted_at}"
        )
    if extension.eigenvalues[0] <= 0 < extension.eigenvalues_of_a[0]:
        faults.append("T is not positive definite")
    for quantity in ("residual", "error"):
        if not (mismatch := facts[f"{quantity}_mismatch"]) <= _MOST_MISMATCH:
            faults.append(f"the {quantity}s of exact CG on T differ from the run's by up to {mismatch:.0%}")
    if not extension.interval_width <= _MOST_WIDTH:
        faults.append(f"an eigenvalue of T lies {extension.interval_width:.1e} ‖A‖ from the nearest of A's")
    return faults


def verdict_on(extension: Extension, variant: str) -> str:
    steps = counted(len(extension.ritz_values), "step")
    if faults := faults_of(extension):
        return f"The extension does not explain {variant.upper()}'s {steps}: {'; '.join(faults)}. Try fewer --steps."
    return (
        f"For {steps}, {variant.upper()} behaved as exact CG does on a matrix T whose eigenvalues lie within "
        f"{extension.interval_width:.1e} ‖A‖ of A's. The errors that their residuals imply differ by at most "
        f"{math.ceil(100 * facts_of(extension)['error_mismatch'])}%."
    )


def table_of(extension: Extension) -> Table:
    facts = facts_of(extension).items()
    rows = [[_MEANINGS[key], str(value) if isinstance(value, int) else f"{value:.1e}"] for key, value in facts]
    return rows, ["quantity", "value"]


def _mismatch(exact: np.ndarray, recorded: np.ndarray) -> float:
    recorded = recorded[: len(exact)]
    return float((np.abs(exact - recorded) / np.where(recorded > 0, recorded, 1)).max())


def as_csv(extension: Extension, digits: int) -> str:
    """Write T as CSV. Row j has α_j and the β_j that joins it to the next row, and the last β is 0."""
    pairs = zip(extension.alpha, [*extension.beta, 0], strict=True)
    lines = (f"{mpmath.nstr(alpha, digits)},{mpmath.nstr(beta, digits)}\n" for alpha, beta in pairs)
    return CSV_HEADER + "".join(lines)
