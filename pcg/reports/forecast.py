"""A forecast in words, as a table, as a figure and as JSON."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from pcg.analysis.costs import LEAST_GAIN
from pcg.analysis.prospects import MARGIN, Forecast, Prospect
from pcg.base.words import in_seconds, listed
from pcg.reports.page import Page, Table, as_paragraphs, as_table
from pcg.reports.style import BOUND_STYLE, label, legend_below, new_figure, plot_steps, variant_style


def forecast_text(forecast: Forecast) -> str:
    parts = as_paragraphs(advice(forecast)), as_table(_table(forecast)), as_paragraphs(list(_notes(forecast)))
    return "\n\n".join(parts)


def add_forecast(page: Page, forecast: Forecast) -> None:
    page.paragraphs(advice(forecast), "finding")
    page.table(*_table(forecast))
    page.paragraphs(list(_notes(forecast)), "note")
    page.figure(_figure(forecast), "Each variant's forecast convergence and floor")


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
        "runs": [
            {name: value for name, value in each._asdict().items() if name != "norms"} for each in forecast.prospects
        ],
    }


def advice(forecast: Forecast) -> list[str]:
    sentences = [" ".join(_recommendation(forecast))]
    if forecast.beyond_the_run:
        beyond = f"The tolerance lies beyond what the run explored: it came down only to {forecast.explored:.1e}."
        if any(each.steps for each in forecast.prospects):
            beyond += " The steps from there on are extrapolated, and may be far off; a longer run of HSCG would tell."
        sentences.append(beyond)
    if forecast.run.variant != "hscg":
        sentences.append(
            f"The file has no run of HSCG. Any delay that rounding caused {forecast.run.variant.upper()} may be in "
            "every variant's steps here, so a run of HSCG gives a better forecast."
        )
    return sentences


def _recommendation(forecast: Forecast) -> Iterator[str]:
    goal = f"a relative residual of {forecast.rtol:.3g}"
    choices, measured = forecast.choices, forecast.run.reduction_seconds
    if forecast.recommended is None:
        yield f"None of these variants is expected to reach {goal}."
        best = min(forecast.prospects, key=lambda each: each.floor)
        if best.floor > forecast.rtol:
            yield f"The lowest floor is {best.variant.upper()}'s, at {best.floor:.0e}; refine may get below it."
        return
    name, any_safe = forecast.recommended.upper(), any(each.safe for each in forecast.prospects)
    if len(forecast.prospects) == 1:
        yield f"{name} is expected to reach {goal}{' safely' if any_safe else ', but not safely, so turn refine on'}."
        return
    yield f"For {goal}, choose {name} among these variants."
    if not any_safe:
        yield "None of them is safe at this tolerance, so turn refine on."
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
        f"relative residual to expect without refine. Ranges are over {forecast.trials} trials that differ only in "
        f"their rounding. A variant is safe if the tolerance is at least {MARGIN} times its floor, and "
        "neither a trial nor a run in this file fell short of it."
    )
    if forecast.run.note:
        yield (
            "The matrix's rows differ in scale, so that run went on past its tolerance to get x right. The forecast "
            "is of the residual alone: expect more steps, and a safe variant may still leave x wrong."
        )
    if any(each.floor < forecast.explored for each in forecast.prospects):
        yield (
            f"The run explored residuals down to {forecast.explored:.1e}. Small eigenvalues that it has not met can "
            "raise a floor that is below that."
        )
    if forecast.m_is_users:
        yield "M is taken to be linear to rounding. In single precision, all but HSCG and CGCG stall far earlier."
    if any(each.variant == "gvcg-shifted" for each in forecast.prospects):
        yield "GVCG-SHIFTED's forecast is the least sure. It depends on the shift, and with a shift of 0 it is GVCG."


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
        f"{prospect.floor:.0e}",
        spread(prospect.floor_range, ".0e"),
        "safe" if prospect.safe else "at risk" if reached else "out of reach",
    ]


def _figure(forecast: Forecast) -> Figure:
    figure, (curves, floors) = new_figure(1, 2)
    plot_steps(curves, forecast.norms, color="silver", linewidth=5, label=f"the run of {forecast.run.variant.upper()}")
    for row, each in enumerate(forecast.prospects):
        style = variant_style(each.variant)
        plot_steps(curves, each.norms, **style)
        floors.plot(each.floor_range, [row, row], color=style["color"], linewidth=3)
        floors.plot(each.floor, row, "o", color=style["color"])
    # Below the run's end a trial has used up its eigenvalues, and falls as no real run would.
    lowest = forecast.norms[forecast.norms > 0].min()
    longest = max(int(np.argmax(np.append(each.norms, 0) <= lowest)) for each in forecast.prospects)
    curves.set(ylim=(lowest / 2, 3 * forecast.norms.max()), xlim=(0, 1.03 * max(longest, len(forecast.norms))))
    label(curves, "√⟨r, Mr⟩ over that of step 0", "one trial of each variant", legend=False)
    floors.axvline(forecast.rtol, label="tolerance", **BOUND_STYLE)
    floors.set(xscale="log", ylim=(len(forecast.prospects) - 0.5, -0.5))
    floors.set_yticks(
        range(len(forecast.prospects)), [variant_style(each.variant)["label"] for each in forecast.prospects]
    )
    label(floors, "", "floors, and their ranges", x="relative residual", legend=False)
    legend_below(figure)
    return figure
