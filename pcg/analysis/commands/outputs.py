"""The page, the figures and the printed form of the analysis's commands."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pcg.analysis.reports.outcome import Outcome
from pcg.base.outputs import as_json, prepare_output, write_text


def add_output_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--figures", metavar="FOLDER", type=Path, help="write each figure there as a PDF, with its curves as CSV"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the text")


def prepare_figures(options: Namespace) -> None:
    """Check the folder before the work begins."""
    if options.figures:
        prepare_output(options.figures / "figure.pdf")


def present(outcome: Outcome, options: Namespace, name: str, page: Path | None) -> None:
    """Write the page and the figures, whose files start with `name`, and print the outcome."""
    files: dict[str, object] = {}
    if page:
        write_text(page, outcome.html())
        files["page"] = page
    if options.figures:
        files["figures"] = outcome.save_figures(options.figures, f"{name}-")
    if options.json:
        print(as_json({**outcome.numbers, **files}))
        return
    lines = [f"page: {page}"] * bool(page) + [f"figures: {options.figures}"] * bool(options.figures)
    print("\n\n".join(filter(None, [str(outcome), "\n".join(lines)])))
