"""What is said of an x that met its tolerance, and that the residual proved wrong."""

import math

from pcg.solving.systems.row_scales import RowScales

_ALIKE = 20


def went_on_note(scales: RowScales) -> str:
    return (
        f"{_cause(scales)}, so the tolerance was met while x could still be wrong, and the solve went on "
        f"to mend it{_ties(scales)}"
    )


def wrong_note(scales: RowScales, bound: float, variant: str, cure: str) -> str:
    """Say how wrong x is. The bound is rounded down, so that the claim stays proved."""
    size = ""
    if bound:
        unit = 10.0 ** math.floor(math.log10(bound))
        size = (
            f": it is wrong by {'about' if scales.are_estimates else 'at least'} {math.floor(bound / unit) * unit:.0e} "
            "of its largest entry, and perhaps by far more"
        )
    return (
        f"{_cause(scales)}, so a small residual hides a large error, and the x of {variant} has not converged{size}; "
        f"{cure}{_ties(scales)}"
    )


def _cause(scales: RowScales) -> str:
    if scales.spread < _ALIKE:
        return "some of the unknowns hang on weak links"
    return f"the matrix's rows differ in scale, by about 1e{math.log10(min(scales.spread, 1e308)):.0f}"


def _ties(scales: RowScales) -> str:
    digits = round(math.log10(max(min(scales.strongest_tie, 1e16), 1)))
    if digits < 4:
        return ""
    return (
        ". Large entries tie some unknowns together, as a stiff part or a penalty for contact does. Rounding in "
        f"them limits x's accuracy, and can cost {digits} digits; a penalty is better weakened or eliminated"
    )
