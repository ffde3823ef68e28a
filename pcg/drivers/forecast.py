"""pcg forecast RUN.h5"""

from collections.abc import Sequence
from pathlib import Path

from pcg.analysis.prospects import DEFAULT_RTOL, forecast
from pcg.base.outputs import as_json, prepare_output, write_text
from pcg.drivers.commands import DONE, Parser, number, serial_command
from pcg.record.reader import open_run
from pcg.reports.forecast import add_forecast, forecast_summary, forecast_text
from pcg.reports.page import Page
from pcg.variants import VARIANTS
from pcg.variants.loading import load_variants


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
        default=list(VARIANTS),
        help=f"from {', '.join(VARIANTS)}, or your own FILE.py (default: all six)",
    )
    parser.add_argument(
        "--rtol",
        metavar="R",
        type=number(float, 1e-100),
        help=f"the relative residual to reach (default: the run's, or {DEFAULT_RTOL:g})",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="for the page (default: beside the run file)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    return parser


@serial_command
def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    variants = load_variants(options.variants)
    with open_run(options.run) as file:
        path = (options.out or options.run.parent) / f"{options.run.name.removesuffix('.h5')}-forecast.html"
        prepare_output(path)
        found, page = forecast(file, variants, options.rtol), Page(f"Forecast for {file.name}")
    add_forecast(page, found)
    write_text(path, page.html())
    summary = {**forecast_summary(found), "page": path}
    print(as_json(summary) if options.json else f"{forecast_text(found)}\n\npage: {path}")
    return DONE
