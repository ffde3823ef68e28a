"""pcg extend RUN.h5 --variant V --steps J"""

from collections.abc import Sequence
from pathlib import Path

import mpmath
import numpy as np
from tabulate import tabulate

from pcg.analysis.extension import MOST_ROWS, MOST_STEPS, Extension, extend
from pcg.base.outputs import as_json, prepare_output, write_text
from pcg.drivers.commands import DONE, Parser, number, serial_command
from pcg.record.reader import open_run
from pcg.reports.extension_plots import extension_figure
from pcg.reports.style import save_figure


def _parser() -> Parser:
    parser = Parser(
        prog="pcg extend",
        description="Extend a run's tridiagonal matrix T_J to a matrix T whose eigenvalues lie near A's, and show\n"
        f"that exact CG on T repeats the run. For up to {MOST_ROWS} unknowns and {MOST_STEPS} steps.",
    )
    parser.add_argument("run", metavar="RUN.h5", type=Path, help="recorded with --record vectors")
    parser.add_argument("--variant", metavar="V", required=True)
    parser.add_argument("--steps", metavar="J", type=number(int, 1), required=True)
    parser.add_argument("--digits", type=number(int, 25, 1000), default=64, help="decimal digits (default: 64)")
    for flag, meaning in (
        ("--cluster-width", "Ritz values closer than this times ‖A‖ form a cluster"),
        ("--conv-tol", "a vector with a residual below this times ‖A‖ is converged"),
    ):
        parser.add_argument(flag, metavar="X", type=number(float, 0), help=f"{meaning} (default: searched)")
    parser.add_argument("--out", metavar="DIR", type=Path, help="for T and the plot (default: beside the run file)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    return parser


@serial_command
def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    with open_run(options.run) as file:
        file.run(options.variant)
        stem = f"{options.run.name.removesuffix('.h5')}-{options.variant}-T{options.steps}"
        saved, plot = ((options.out or options.run.parent) / f"{stem}.{ending}" for ending in ("csv", "png"))
        prepare_output(saved)
        extension = extend(
            file, options.variant, options.steps, options.digits, options.cluster_width, options.conv_tol
        )
        write_text(saved, _as_csv(extension, options.digits))
        save_figure(extension_figure(extension, options.variant, file.name), plot)

    exact, recorded = extension.exact, extension.recorded
    facts = {
        "interval_width": extension.interval_width,
        "order": len(extension.alpha),
        "unconverged": extension.unconverged,
        "cluster_width": extension.cluster_width,
        "conv_tol": extension.conv_tol,
        **extension.properties._asdict(),
        "residual_mismatch": _mismatch(exact.residuals, recorded.residuals),
        "error_mismatch": _mismatch(exact.errors, recorded.errors),
    }
    if options.json:
        diagonals = {"alpha": extension.alpha.astype(float), "beta": extension.beta.astype(float)}
        print(as_json({**facts, **diagonals, "saved": saved, "plot": plot}))
        return DONE
    print(
        f"For {options.steps} steps, {options.variant.upper()} behaved as exact CG does on a matrix T whose "
        f"eigenvalues lie within {extension.interval_width:.1e} ‖A‖ of A's.\n"
    )
    rows = [(_MEANINGS[key], value if isinstance(value, int) else f"{value:.1e}") for key, value in facts.items()]
    print(tabulate(rows, tablefmt="plain", disable_numparse=True, colalign=("left", "right")))
    print(f"\nT:    {saved}\nplot: {plot}")
    return DONE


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


def _mismatch(exact: np.ndarray, recorded: np.ndarray) -> float:
    recorded = recorded[: len(exact)]
    return float((np.abs(exact - recorded) / np.where(recorded > 0, recorded, 1)).max())


def _as_csv(extension: Extension, digits: int) -> str:
    """Row j has α_j and the β_j that joins it to the next; the last β is 0."""
    pairs = zip(extension.alpha, [*extension.beta, 0], strict=True)
    return "alpha,beta\n" + "".join(
        f"{mpmath.nstr(alpha, digits)},{mpmath.nstr(beta, digits)}\n" for alpha, beta in pairs
    )
