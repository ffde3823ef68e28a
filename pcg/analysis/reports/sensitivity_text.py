"""The verdict of `pcg sensitivity`, and the rule behind it."""

from collections.abc import Iterator

from pcg.analysis.comparison import MARKED_DELAY, is_delayed
from pcg.analysis.delays import LEVEL, NARROW, WIDE, Sensitivity
from pcg.analysis.exact import POINTS_PER_INTERVAL
from pcg.analysis.reports.curves import plot_steps, plot_variant
from pcg.analysis.reports.page import Page, as_paragraphs
from pcg.analysis.reports.style import ERROR_LABEL, label, legend_below, new_figure, share_axes
from pcg.base.words import counted

RULE = (
    f"A matrix is sensitive if GVCG needs over {MARKED_DELAY:.0%} more steps than HSCG (and at least 3) to reach an "
    f"A-norm error of {LEVEL:g}, in the median over random solutions."
)


def sensitivity_text(found: Sensitivity, name: str, n: int, kappa: float, has_eigenvalues: bool) -> str:
    heading = f"{name}: n = {n:,}, κ = {kappa:.3g}{'' if has_eigenvalues else ' or more'}"
    return as_paragraphs([heading, *sensitivity_findings(found, has_eigenvalues), RULE])


def sensitivity_page(found: Sensitivity, name: str, has_eigenvalues: bool) -> Page:
    figure, (runs, exact) = new_figure(1, 2)
    for variant, errors in found.errors.items():
        plot_variant(runs, variant, [errors])
    for width, errors, line in zip((NARROW, WIDE), found.exact_errors, ("-", "--"), strict=True):
        plot_steps(exact, errors, color="black", linestyle=line, linewidth=1.2, label=f"width {width:g}")
    label(runs, ERROR_LABEL, f"{name}, in the draw with the median delay", legend=False)
    label(exact, ERROR_LABEL, "exact CG on intervals", legend=False)
    share_axes([runs, exact])
    legend_below(figure)
    page = Page("sensitivity", f"Sensitivity of {name}")
    page.paragraphs(sensitivity_findings(found, has_eigenvalues), "finding")
    page.figure("convergence", figure, "HSCG and GVCG, beside exact CG on narrow and on wide intervals")
    page.paragraphs([RULE], "note")
    return page


def sensitivity_findings(found: Sensitivity, has_eigenvalues: bool) -> list[str]:
    return [" ".join(part) for part in (_verdict(found), _explanation(found, has_eigenvalues))]


def sensitivity_summary(found: Sensitivity, kappa: float, has_eigenvalues: bool) -> dict[str, object]:
    return {
        "sensitive": found.sensitive,
        "kappa": kappa,
        **dict(zip(("runs_level", "hscg_steps", "gvcg_steps"), found.runs, strict=True)),
        "draws": found.draws,
        **dict(zip(("level", "narrow_steps", "wide_steps"), found.exact, strict=True)),
        "most_points": found.most_points,
        "findings": sensitivity_findings(found, has_eigenvalues),
        "rule": RULE,
    }


def _verdict(found: Sensitivity) -> Iterator[str]:
    runs, (least, most) = found.runs, found.extra_shares
    yield f"Sensitive: {'yes' if found.sensitive else 'no'}."
    yield (
        f"To an A-norm error of {runs.level:.2g}, HSCG took {counted(runs.sound, 'step')} and GVCG {runs.perturbed} "
        f"({runs.extra_share:+.0%})."
    )
    if found.draws > 1:
        yield f"That is the median of {found.draws} solutions, for which GVCG had from {least:+.0%} to {most:+.0%}."
    if runs.level > LEVEL:
        cause = "GVCG stalls before" if found.stalled else "the limit on work came before"
        yield f"The comparison stopped short of {LEVEL:g}, since {cause} that. The verdict holds only so far."
    elif not found.sensitive:
        yield "At a tighter tolerance GVCG may still fall behind or stall; pcg forecast tells."


def _explanation(found: Sensitivity, has_eigenvalues: bool) -> Iterator[str]:
    exact, centre = found.exact, "eigenvalue of A" if has_eigenvalues else "Ritz value of HSCG's run"
    points = str(POINTS_PER_INTERVAL) + (f" to {found.most_points}" if found.most_points > POINTS_PER_INTERVAL else "")
    yield (
        f"The paper's experiment is exact CG with {points} eigenvalues about each {centre}. To an A-norm error of "
        f"{exact.level:.2g}, it took {counted(exact.sound, 'step')} with those spread over {NARROW:g} ‖A‖ and "
        f"{exact.perturbed} ({exact.extra_share:+.0%}) with them spread over {WIDE:g} ‖A‖."
    )
    if exact.level > found.runs.level:
        yield f"It stopped short of {found.runs.level:.2g}, since the limit on work was reached."
    widths_matter = is_delayed(exact.perturbed, exact.sound)
    if widths_matter and found.sensitive:
        yield "So the width matters here, and GVCG's larger rounding errors act as wider intervals."
    elif widths_matter:
        yield "So the width would matter, but GVCG's rounding errors did not act as intervals that wide."
    elif found.sensitive:
        yield "That does not explain GVCG's delay."
