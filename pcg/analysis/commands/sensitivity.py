"""pcg sensitivity --matrix SPEC"""

import textwrap
from collections.abc import Sequence

from pcg.analysis.commands.outputs import add_output_flags, prepare_figures, present
from pcg.analysis.reports.functions import sensitivity
from pcg.analysis.reports.sensitivity_text import RULE
from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.files.problems.flags import add_matrix_flags, add_reading_flags, matrix_recipe


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        prog="pcg sensitivity",
        description=textwrap.fill(f"Does the choice of CG variant change this matrix's convergence rate? {RULE}"),
    )
    add_matrix_flags(parser, required=True)
    parser.add_argument("--digits", type=number(int, 20, 1000), help="for exact CG (default: double precision)")
    add_output_flags(parser)
    add_reading_flags(parser)
    options = parser.parse_args(arguments)

    prepare_figures(options)
    outcome = sensitivity(matrix_recipe(options), scale=options.scale, seed=options.seed, digits=options.digits)
    present(outcome, options, "sensitivity", None)
    return DONE
