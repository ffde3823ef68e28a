"""pcg sensitivity --matrix SPEC"""

import textwrap
from collections.abc import Sequence

from pcg.analysis.delays import measure_sensitivity
from pcg.analysis.eigenvalues import MOST_ROWS_IN_FULL, spectrum_of
from pcg.base.outputs import as_json
from pcg.drivers.commands import DONE, Parser, number, serial_command
from pcg.drivers.options import add_matrix_flags, add_reading_flags, matrix_recipe
from pcg.parallel.comm import ALONE
from pcg.problems.problem import load_rows, matrix_name
from pcg.problems.scaling import scale
from pcg.reports.sensitivity_text import RULE, sensitivity_summary, sensitivity_text
from pcg.space.operators import stored_operator


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        prog="pcg sensitivity",
        description=textwrap.fill(f"Does the choice of CG variant change this matrix's convergence rate? {RULE}"),
    )
    add_matrix_flags(parser, required=True)
    parser.add_argument("--digits", type=number(int, 20, 1000), help="for exact CG (default: double precision)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the verdict")
    add_reading_flags(parser)
    options = parser.parse_args(arguments)

    block = scale(load_rows(matrix_recipe(options), ALONE), options.scale).block
    spectrum = spectrum_of(block.csr) if block.n <= MOST_ROWS_IN_FULL else None
    found = measure_sensitivity(
        stored_operator(block), spectrum.values if spectrum else None, options.seed, options.digits
    )
    kappa, has_eigenvalues = spectrum.kappa if spectrum else found.kappa_estimate, spectrum is not None
    if options.json:
        print(as_json(sensitivity_summary(found, kappa, has_eigenvalues)))
    else:
        print(sensitivity_text(found, matrix_name(options.matrix), block.n, kappa, has_eigenvalues))
    return DONE
