"""pcg report RUN.h5"""

from collections.abc import Sequence
from pathlib import Path

from pcg.base.outputs import as_json, prepare_output, write_text
from pcg.drivers.commands import DONE, Parser, serial_command
from pcg.record.reader import open_run
from pcg.reports.report import build_report
from pcg.reports.report_page import report_page


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(prog="pcg report", description="Explain a run: what rounding did to each variant, and its cost.")
    parser.add_argument("run", metavar="RUN.h5", type=Path)
    parser.add_argument("--out", metavar="DIR", type=Path, help="where RUN.html goes (default: beside the run file)")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    options = parser.parse_args(arguments)

    with open_run(options.run) as file:
        page = (options.out or options.run.parent) / f"{options.run.name.removesuffix('.h5')}.html"
        prepare_output(page)
        report = build_report(file)
        write_text(page, report_page(report))
        print(as_json({**report.summary(), "page": page}) if options.json else f"{report.text()}\n\npage: {page}")
    return DONE
