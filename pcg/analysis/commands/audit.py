"""pcg audit VARIANT"""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from pcg.analysis.commands.outputs import add_output_flags, prepare_figures, present
from pcg.analysis.reports.functions import audit
from pcg.analysis.reports.page import prepare_page
from pcg.analysis.reports.scorecard import rules
from pcg.base.command_line import DONE, Parser, add_bits_flag, number, serial_command
from pcg.base.outputs import prepare_output
from pcg.files.problems.flags import add_reading_flags, hints_from
from pcg.files.problems.recipe import Recipe
from pcg.files.problems.scaling import SCALINGS
from pcg.interfaces.petsc_methods import PETSC_CHOICES


def _parser() -> Parser:
    parser = Parser(
        prog="pcg audit",
        description=textwrap.fill(
            "Test a variant beside HSCG, on problems that are sensitive to rounding and on some that are not. "
            + rules()
        ),
    )
    parser.add_argument(
        "variant", metavar="VARIANT", help=f"a built-in name, FILE.py, FILE.py:FUNCTION, or {PETSC_CHOICES}"
    )
    parser.add_argument("--matrix", metavar="SPEC", nargs="+", action="extend", default=[], help="more matrices")
    parser.add_argument("--scale", choices=SCALINGS, default="norm", help="of those matrices (default: norm)")
    parser.add_argument("--seed", metavar="S", type=number(int, 0, 2**63 - 1), default=0)
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("runs"), help="for the page (default: runs)")
    add_bits_flag(parser.add_argument)
    add_output_flags(parser)
    add_reading_flags(parser)
    return parser


@serial_command
def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    prepare_output(options.out / "audit.html")
    prepare_figures(options)
    recipes = [Recipe(spec, options.scale, options.seed, hints=hints_from(options)) for spec in options.matrix]
    outcome = audit(options.variant, recipes, scale=options.scale, seed=options.seed, bits=options.bits)
    name = f"audit-{outcome.numbers['variant']}".replace(":", "-")
    page = options.out / f"{name}.html"
    prepare_page(page, "audit")
    present(outcome, options, name, page)
    return DONE
