"""pcg forecast RUN.h5"""

from collections.abc import Sequence
from pathlib import Path

from pcg.analysis.commands.outputs import add_output_flags, prepare_figures, present
from pcg.analysis.prospects import DEFAULT_RTOL
from pcg.analysis.reports.functions import forecast
from pcg.analysis.reports.page import prepare_page
from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.files.record.reader import open_run
from pcg.variants import CHOICES


def _parser() -> Parser:
    parser = Parser(
        prog="pcg forecast",
        description="From one run of HSCG, tell each variant's steps and floor on that system, and which to choose.",
    )
    parser.add_argument("run", metavar="RUN.h5", type=Path, help="recorded at any level, with any preconditioner")
    parser.add_argument(
        "--variants",
        metavar="NAME",
        nargs="+",
        help=f"from {CHOICES}, or your own FILE.py (default: all nine, with deep:2)",
    )
    parser.add_argument(
        "--rtol",
        metavar="R",
        type=number(float, 1e-100),
        help=f"the relative residual to reach (default: the run's, or {DEFAULT_RTOL:g})",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="for the page (default: beside the run file)")
    add_output_flags(parser)
    return parser


@serial_command
def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    with open_run(options.run) as file:
        name = options.run.name.removesuffix(".h5")
        page = (options.out or options.run.parent) / f"{name}-forecast.html"
        prepare_page(page, "forecast")
        prepare_figures(options)
        present(forecast(file, options.variants, options.rtol), options, name, page)
    return DONE
