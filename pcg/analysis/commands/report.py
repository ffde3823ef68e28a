"""pcg report RUN.h5"""

from collections.abc import Sequence
from pathlib import Path

from pcg.analysis.commands.outputs import add_output_flags, prepare_figures, present
from pcg.analysis.reports.functions import report
from pcg.analysis.reports.page import prepare_page
from pcg.analysis.reports.work import AXES
from pcg.base.command_line import DONE, Parser, serial_command
from pcg.files.record.reader import open_run


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(prog="pcg report", description="Explain a run: what rounding did to each variant, and its cost.")
    parser.add_argument("run", metavar="RUN.h5", type=Path)
    parser.add_argument("--out", metavar="DIR", type=Path, help="where RUN.html goes (default: beside the run file)")
    parser.add_argument("--axis", choices=AXES, default="steps", help="what the plots count (default: steps)")
    add_output_flags(parser)
    options = parser.parse_args(arguments)

    with open_run(options.run) as file:
        page = (options.out or options.run.parent) / f"{options.run.name.removesuffix('.h5')}.html"
        prepare_page(page, "report")
        prepare_figures(options)
        present(report(file, options.axis), options, page.stem, page)
    return DONE
