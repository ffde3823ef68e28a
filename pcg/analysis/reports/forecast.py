"""A forecast in words, as a table, as a figure and as JSON."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from pcg.analysis.comparison import steps_to
from pcg.analysis.costs import LEAST_GAIN
from pcg.analysis.linearity import Linearity
from pcg.analysis.prospects import Forecast
from pcg.analysis.rehearsals import MOST_DELAY
from pcg.analysis.reports.curves import plot_steps, plot_variant
from pcg.analysis.reports.page import Page, Table, as_paragraphs, as_table
from pcg.analysis.reports.style import BOUND_STYLE, label, legend_below, new_figure, variant_style
from pcg.analysis.verdicts import MARGIN, Doubt, Prospect, Verdict
from pcg.base.words import in_seconds, listed

_CAUSES = {
    Doubt.UNEXPLORED: "the run has not explored the tolerance",
    Doubt.SHIFTS: "the shifts come from a trial solve with A and M, which this file cannot repeat",
    Doubt.INEXACT_M: "the run shows that M is not linear to rounding, which stalls a variant that updates z",
    Doubt.CHECK: "the check of the answer would not pass any x that the run has reached",
    Doubt.SLOW: f"rehearsals of {MOST_DELAY} times the run's steps came neither to the tolerance nor to a floor",
}
_INCLUDED = (
    "The steps here include that. A variant that is not safe may need restarts for it, and many times the steps."
)


def forecast_text(forecast: Forecast) -> str:
    parts = as_paragraphs(advice(forecast)), as_table(_table(forecast)), as_paragraphs(list(_notes(forecast)))
    return "\n\n".join(parts)


def add_forecast(page: Page, forecast: Forecast) -> None:
    page.paragraphs(advice(forecast), "finding")
    page.table(*_table(forecast))
    page.paragraphs(list(_notes(forecast)), "note")
    page.figure("forecast", _figure(forecast), "Each variant's forecast convergence and floor")


def forecast_summary(forecast: Forecast) -> dict[str, object]:
    return {
        "made_from": forecast.run.variant,
        "rtol": forecast.rtol,
        "explored": forecast.explored,
        "beyond_the_run": forecast.beyond_the_run,
        "recommended": forecast.recommended,
        "choices": [choice._asdict() for choice in forecast.choices],
        "findings": advice(forecast),
        "notes": list(_notes(forecast)),
        "goes_on": forecast.ending.goes_on,
        "m_varies": forecast.m_varies,
        **forecast.precision.summary(),
        "runs": [_summary_of(forecast, each) for each in forecast.prospects],
    }


def _summary_of(forecast: Forecast, prospect: Prospect) -> dict[str, object]:
    figures = {name: value for name, value in prospect._asdict().items() if name != "norms"}
    is_unknown = prospect.verdict == Verdict.UNKNOWN
    settled_by = _settling_run(forecast, prospect.doubt, [prospect.variant]) if is_unknown else None
    return {**figures, "safe": prospect.safe, "settled_by": settled_by}


def _settling_run(forecast: Forecast, doubt: Doubt | None, variants: list[str]) -> str:
    """Name the run that would turn these variants' unknown verdicts into known ones."""
    if doubt == Doubt.VARYING_M or (forecast.m_varies and variants == ["flexible"]):
        return f"a run with --variants hscg flexible --rtol {forecast.rtol:.3g}"
    if doubt in (Doubt.UNEXPLORED, Doubt.CHECK):
        return f"a run with --variants hscg --rtol {forecast.rtol / 100:.3g}"
    return f"a run with --variants hscg {' '.join(variants)} --rtol {forecast.rtol:.3g}"


def _doubts(forecast: Forecast) -> Iterator[str]:
    for doubt in Doubt:
        variants = [each.variant for each in forecast.prospects if each.doubt == doubt]
        if not variants:
            continue
        names = listed(map(str.upper, variants))
        if doubt == Doubt.STEP_LIMIT:
            yield f"{names} may need more than the {forecast.step_limit} steps that are allowed, so raise maxiter."
            continue
        subject = f"The verdicts on {names} are" if len(variants) > 1 else f"The verdict on {names} is"
        if doubt == Doubt.VARYING_M:
            yield f"{subject} unknown, since a variant for a fixed M can stall anywhere with one that varies."
        else:
            settling = _settling_run(forecast, doubt, variants)
            yield f"{subject} unknown, since {_CAUSES[doubt]}; {settling} would settle that."


def advice(forecast: Forecast) -> list[str]:
    sentences = [" ".join(_recommendation(forecast))]
    if forecast.beyond_the_run:
        beyond = f"The tolerance lies beyond what the run explored: it came down only to {forecast.explored:.1e}."
        if any(each.steps for each in forecast.prospects):
            beyond += " The steps from there on are extrapolated, and may be far off."
        sentences.append(beyond)
    if forecast.ending.goes_on:
        counted = _INCLUDED if forecast.ending.step else "That will add to the steps here."
        sentences.append(
            f"At this tolerance x is still wrong, so the check of the answer makes a solve go on. {counted}"
        )
    elif forecast.ending.may_go_on:
        sentences.append(
            "The check of the answer may make a solve go on past this tolerance, and add to the steps here."
        )
    sentences += _doubts(forecast)
    if forecast.run.variant != "hscg":
        sentences.append(
            f"The file has no run of HSCG. Any delay that rounding caused {forecast.run.variant.upper()} may be in "
            "every variant's steps here, so a run of HSCG gives a better forecast."
        )
    return sentences


def _recommendation(forecast: Forecast) -> Iterator[str]:
    goal = f"a relative residual of {forecast.rtol:.3g}"
    choices, measured = forecast.choices, forecast.run.reduction_seconds
    if forecast.linearity and forecast.m_varies:
        yield f"{forecast.linearity.in_words()}. So choose FLEXIBLE, the only variant that is made for that."
        return
    if forecast.recommended is None:
        yield f"None of these variants is expected to reach {goal}."
        best = min(forecast.prospects, key=lambda each: each.floor)
        if best.floor > forecast.rtol:
            yield f"The lowest floor is {best.variant.upper()}'s, at {best.floor:.0e}; refine may get below it."
        return
    name, any_safe = forecast.recommended.upper(), any(each.safe for each in forecast.prospects)
    if len(forecast.prospects) == 1:
        caution = " safely" if any_safe else ", but is not known to be safe, so turn refine on"
        yield f"{name} is expected to reach {goal}{caution}."
        return
    yield f"For {goal}, choose {name} among these variants."
    if not any_safe:
        yield "None of them is known to be safe at this tolerance, so turn refine on."
    if measured:
        yield f"A reduction took {in_seconds(measured)} in this run."
    if len(choices) == 1:
        rival = "safe variant" if any_safe else "variant"
        yield f"In the cost model no other {rival} is {LEAST_GAIN:.0%} sooner, with quick reductions or slow ones."
        return
    later = [f"{choice.variant.upper()} from {in_seconds(choice.reduction_seconds)}" for choice in choices[1:]]
    yield (
        "With as many rows a rank, the cost model's choice goes by the time of a reduction: "
        f"{choices[0].variant.upper()} for the quickest, then {listed(later)}."
    )


def _notes(forecast: Forecast) -> Iterator[str]:
    run = forecast.run.variant
    yield (
        f"This is a forecast, from the coefficients of {run.upper()}'s run. The floor is the least "
        f"relative residual to expect without refine. Ranges are over {forecast.rehearsals} rehearsals that differ "
        f"only in their rounding. A variant is safe if the tolerance is at least {MARGIN} times its floor, and "
        "no rehearsal fell short of it."
    )
    if real := [each.variant.upper() for each in forecast.prospects if each.has_run]:
        yield f"For {listed(real)}, what the runs in this file have shown takes the place of the rehearsals."
    if forecast.run.note:
        yield f"{run.upper()}'s run went on past its tolerance, since the residual proved x wrong."
    if any(each.floor < forecast.explored for each in forecast.prospects):
        yield (
            f"The run explored residuals down to {forecast.explored:.1e}. Small eigenvalues that it has not met can "
            "raise a floor that is below that."
        )
    if linearity := forecast.linearity:
        yield _of_users_m(linearity, run)
    if any(each.variant.startswith("deep:") and each.steps and not each.has_run for each in forecast.prospects):
        yield "A deep pipeline's steps are the least sure, since its restarts come by chance."


def _of_users_m(linearity: Linearity, run: str) -> str:
    if linearity.varies:
        return f"Unless it has run, any steps of FLEXIBLE come from those of {run.upper()}, and it may take far fewer."
    if linearity.is_inexact:
        return f"{linearity.in_words()}."
    if linearity.is_measured:
        return "M is linear to rounding."
    return "M is taken to be linear to rounding. In single precision, all that update z stall far earlier."


def _table(forecast: Forecast) -> Table:
    headers = ["variant", f"steps to {forecast.rtol:.3g}", "range", "floor", "range", "verdict"]
    return [_row(each) for each in forecast.prospects], headers


def _row(prospect: Prospect) -> list[str]:
    def spread(ends: tuple[float, float] | None, form: str) -> str:
        texts = [format(end, form) for end in ends or ()]
        return " to ".join(texts) if len(set(texts)) > 1 else ""

    reached = prospect.steps is not None
    return [
        prospect.variant.upper(),
        str(prospect.steps) if reached else "-",
        spread(prospect.steps_range, "d"),
        "-" if np.isnan(prospect.floor) else f"{prospect.floor:.0e}",
        spread(prospect.floor_range, ".0e"),
        prospect.verdict,
    ]


def _figure(forecast: Forecast) -> Figure:
    figure, (curves, floors) = new_figure(1, 2)
    plot_steps(curves, forecast.norms, color="silver", linewidth=5, label=f"the run of {forecast.run.variant.upper()}")
    # Below the run's end a rehearsal has used up its eigenvalues, and falls as no real run would.
    lowest = forecast.norms[forecast.norms > 0].min()
    lengths = [steps_to(np.append(each.norms, 0), lowest) for each in forecast.prospects]
    for row, each in enumerate(forecast.prospects):
        style = variant_style(each.variant)
        if len(each.norms):
            plot_variant(curves, each.variant, [each.norms[: lengths[row] + 1]])
        floors.plot(each.floor_range, [row, row], color=style["color"], linewidth=3, gid=f"{style['label']}, range")
        floors.plot(each.floor, row, "o", color=style["color"], gid=style["label"])
    curves.set(ylim=(lowest / 2, 3 * forecast.norms.max()), xlim=(0, 1.03 * max(*lengths, len(forecast.norms))))
    label(curves, "√⟨r, Mr⟩ over that of step 0", "one rehearsal of each variant", legend=False)
    floors.axvline(forecast.rtol, label="tolerance", **BOUND_STYLE)
    floors.set(xscale="log", ylim=(len(forecast.prospects) - 0.5, -0.5))
    floors.set_yticks(
        range(len(forecast.prospects)), [variant_style(each.variant)["label"] for each in forecast.prospects]
    )
    label(floors, "", "floors, and their ranges", x="relative residual", legend=False)
    legend_below(figure)
    return figure
