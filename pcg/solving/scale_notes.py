"""What is said of an x that met its tolerance, and was wrong because the rows differ in scale."""

import math

from pcg.systems.row_scales import RowScales


def went_on_note(scales: RowScales) -> str:
    return (
        f"{_cause(scales)}, so the tolerance was met while x was still wrong, and the solve went on until the "
        f"small rows met it too{_ties(scales)}"
    )


def wrong_note(scales: RowScales, bound: float, variant: str, cure: str) -> str:
    """Say how wrong x is. The bound is rounded down, so that the claim stays proved."""
    bound = min(bound, 1e300)
    unit = 10.0 ** math.floor(math.log10(bound))
    return (
        f"{_cause(scales)}, so the x of {variant} meets the tolerance but is wrong by at least "
        f"{math.floor(bound / unit) * unit:.0e} of its largest entry, and perhaps by far more; {cure}{_ties(scales)}"
    )


def _cause(scales: RowScales) -> str:
    return f"the matrix's rows differ in scale, by about 1e{math.log10(min(scales.spread, 1e308)):.0f}"


def _ties(scales: RowScales) -> str:
    digits = round(math.log10(max(min(scales.strongest_tie, 1e16), 1)))
    if digits < 4:
        return ""
    return (
        ". Large entries tie some unknowns together, as a stiff part or a penalty for contact does. Rounding in "
        f"them limits x's accuracy, and can cost {digits} digits; a penalty is better weakened or eliminated"
    )
