"""pcg sensitivity --matrix SPEC"""

import textwrap
import warnings
from collections.abc import Sequence

from pcg.analysis.eigenvalues import MOST_ROWS_IN_FULL, spectrum_of
from pcg.analysis.sensitivity import WIDE, measure_sensitivity
from pcg.base.outputs import as_json
from pcg.drivers.commands import DONE, Parser, number, serial_command
from pcg.drivers.options import add_matrix_flags, add_reading_flags, matrix_recipe
from pcg.parallel.comm import ALONE
from pcg.problems.problem import load_rows, matrix_name
from pcg.problems.scaling import scale
from pcg.reports.sensitivity_text import RULE, sensitivity_text


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        prog="pcg sensitivity",
        description=textwrap.fill(
            f"Does the choice of CG variant change this matrix's convergence rate? {RULE} "
            f"This needs every eigenvalue, so n can be at most {MOST_ROWS_IN_FULL}."
        ),
    )
    add_matrix_flags(parser, required=True)
    parser.add_argument("--digits", type=number(int, 20, 1000), help="use this many digits (default: double precision)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the verdict")
    add_reading_flags(parser)
    options = parser.parse_args(arguments)

    block = load_rows(matrix_recipe(options), ALONE, MOST_ROWS_IN_FULL)
    spectrum = spectrum_of(scale(block, options.scale)[0].csr)
    assert spectrum.values is not None
    if spectrum.kappa * WIDE > 1:
        warnings.warn(
            f"κ = {spectrum.kappa:.1e}, so the intervals about the smallest eigenvalues were narrowed to keep them "
            "positive; GVCG may stall early on this matrix, and --scale diagonal may help",
            stacklevel=1,
        )
    found = measure_sensitivity(spectrum.values, options.seed, options.digits)
    if options.json:
        print(as_json({"sensitive": found.sensitive, "kappa": spectrum.kappa, **found._asdict(), "rule": RULE}))
    else:
        print(sensitivity_text(found, matrix_name(options.matrix), block.n, spectrum.kappa))
    return DONE
