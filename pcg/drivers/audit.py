"""pcg audit VARIANT"""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from pcg.analysis.scores import Case, audit_on, offline_cases, reductions_a_step
from pcg.base.outputs import as_json, prepare_output, write_text
from pcg.drivers.commands import DONE, Parser, number, serial_command
from pcg.drivers.options import add_reading_flags, hints_from
from pcg.interfaces.petsc_methods import PETSC_METHODS, require_petsc_method
from pcg.preconditioners.petsc import PREFIX
from pcg.problems.problem import Recipe
from pcg.problems.scaling import SCALINGS
from pcg.reports.scorecard import RULES, Scorecard
from pcg.variants.hscg import hscg
from pcg.variants.loading import load_variant


def _parser() -> Parser:
    parser = Parser(
        prog="pcg audit",
        description=textwrap.fill(
            f"Test a variant beside HSCG, on problems that are sensitive to rounding and on some that are not. {RULES}"
        ),
    )
    parser.add_argument(
        "variant", metavar="VARIANT", help=f"a built-in name, FILE.py, FILE.py:FUNCTION, or {', '.join(PETSC_METHODS)}"
    )
    parser.add_argument("--matrix", metavar="SPEC", nargs="+", action="extend", default=[], help="more matrices")
    parser.add_argument("--scale", choices=SCALINGS, default="norm", help="of those matrices (default: norm)")
    parser.add_argument("--seed", metavar="S", type=number(int, 0, 2**63 - 1), default=0)
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("runs"), help="for the page (default: runs)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the scorecard")
    add_reading_flags(parser)
    return parser


@serial_command
def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    name, variant = options.variant, None
    if name.startswith(PREFIX):
        require_petsc_method(name)
    else:
        name, variant = load_variant(name)
    path = options.out / f"audit-{name.replace(':', '-')}.html"
    prepare_output(path)
    named = [
        Case(Recipe(spec, options.scale, options.seed, hints=hints_from(options)), "named") for spec in options.matrix
    ]
    cards = [audit_on(case, name, variant) for case in [*offline_cases(options.seed), *named]]
    scorecard = Scorecard(name, cards, variant and reductions_a_step(variant), reductions_a_step(hscg))
    write_text(path, scorecard.page())
    print(as_json({**scorecard.summary(), "page": path}) if options.json else f"{scorecard.text()}\n\npage: {path}")
    return DONE
