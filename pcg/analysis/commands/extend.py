"""pcg extend RUN.h5 --variant V --steps J"""

from collections.abc import Sequence
from pathlib import Path

from pcg.analysis.commands.outputs import add_output_flags, prepare_figures
from pcg.analysis.extension import MOST_ROWS, MOST_STEPS, extend
from pcg.analysis.reports import extension_text
from pcg.analysis.reports.export import export_figures
from pcg.analysis.reports.extension_plots import extension_figure
from pcg.analysis.reports.page import Page, as_paragraphs, as_table, prepare_page
from pcg.analysis.reports.style import prepare_figure, save_figure
from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.base.outputs import as_json, prepare_own_output, write_text
from pcg.files.record.reader import open_run


def _parser() -> Parser:
    parser = Parser(
        prog="pcg extend",
        description="Extend a run's tridiagonal matrix T_J to a matrix T whose eigenvalues lie near A's, and check\n"
        f"whether exact CG on T repeats the run. For up to {MOST_ROWS} unknowns and {MOST_STEPS} steps.",
    )
    parser.add_argument("run", metavar="RUN.h5", type=Path, help="recorded with --record vectors")
    parser.add_argument("--variant", metavar="V", required=True)
    parser.add_argument("--steps", metavar="J", type=number(int, 1), required=True)
    parser.add_argument("--digits", type=number(int, 25, 1000), default=64, help="decimal digits (default: 64)")
    for flag, meaning in (
        ("--cluster-width", "Ritz values closer than this times ‖A‖ form a cluster"),
        ("--conv-tol", "a vector with a residual below this times ‖A‖ is converged"),
    ):
        parser.add_argument(flag, metavar="X", type=number(float, 0), help=f"{meaning} (default: searched)")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="for T, the plot and the page (default: beside the run file)"
    )
    add_output_flags(parser)
    return parser


@serial_command
def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    with open_run(options.run) as file:
        file.run(options.variant)
        stem = f"{options.run.name.removesuffix('.h5')}-{options.variant}-T{options.steps}".replace(":", "-")
        folder = options.out or options.run.parent
        endings = {"saved": "csv", "plot": "png", "page": "html"}
        paths = {key: folder / f"{stem}.{ending}" for key, ending in endings.items()}
        prepare_own_output(paths["saved"], extension_text.CSV_HEADER.encode())
        prepare_figure(paths["plot"])
        prepare_page(paths["page"], "extend")
        prepare_figures(options)
        extension = extend(
            file, options.variant, options.steps, options.digits, options.cluster_width, options.conv_tol
        )
    sentences = [extension_text.verdict_on(extension, options.variant)]
    if file.preconditioner != "none":
        sentences.append("With Jacobi, A stands here for M^(1/2) A M^(1/2), and the residual's norm for √⟨r, Mr⟩.")
    figure = extension_figure(extension, options.variant, file.name)
    page = Page("extend", f"The extension of T on {file.name}")
    page.paragraphs(sentences, "finding")
    page.figure("extension", figure, "Exact CG on T over the run, and T's eigenvalues in bins about A's")
    page.table(*extension_text.table_of(extension))
    write_text(paths["saved"], extension_text.as_csv(extension, options.digits))
    save_figure(figure, paths["plot"])
    write_text(paths["page"], page.html())
    exported = {"figures": export_figures(page.figures, options.figures, f"{stem}-")} if options.figures else {}

    if options.json:
        faults = extension_text.faults_of(extension)
        diagonals = {"alpha": extension.alpha.astype(float), "beta": extension.beta.astype(float)}
        facts = extension_text.facts_of(extension)
        print(as_json({"explains": not faults, "faults": faults, **facts, **diagonals, **paths, **exported}))
    else:
        print(f"{as_paragraphs(sentences)}\n\n{as_table(extension_text.table_of(extension))}\n")
        print("T:    {saved}\nplot: {plot}\npage: {page}".format(**paths))
        if options.figures:
            print(f"figures: {options.figures}")
    return DONE
