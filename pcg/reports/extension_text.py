"""An extension in words and numbers."""

import mpmath
import numpy as np
from tabulate import tabulate

from pcg.analysis.extension import Extension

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


def extension_facts(extension: Extension) -> dict[str, float]:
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


def extension_text(extension: Extension, variant: str, steps: int) -> str:
    facts = extension_facts(extension)
    rows = [(_MEANINGS[key], value if isinstance(value, int) else f"{value:.1e}") for key, value in facts.items()]
    table = tabulate(rows, tablefmt="plain", disable_numparse=True, colalign=("left", "right"))
    return (
        f"For {steps} steps, {variant.upper()} behaved as exact CG does on a matrix T whose "
        f"eigenvalues lie within {extension.interval_width:.1e} ‖A‖ of A's.\n\n{table}"
    )


def _mismatch(exact: np.ndarray, recorded: np.ndarray) -> float:
    recorded = recorded[: len(exact)]
    return float((np.abs(exact - recorded) / np.where(recorded > 0, recorded, 1)).max())


def extension_csv(extension: Extension, digits: int) -> str:
    """Row j has α_j and the β_j that joins it to the next; the last β is 0."""
    pairs = zip(extension.alpha, [*extension.beta, 0], strict=True)
    return "alpha,beta\n" + "".join(
        f"{mpmath.nstr(alpha, digits)},{mpmath.nstr(beta, digits)}\n" for alpha, beta in pairs
    )
