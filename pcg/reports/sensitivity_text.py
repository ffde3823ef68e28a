"""The verdict of `pcg sensitivity`, and the rule behind it."""

import textwrap

from pcg.analysis.comparison import MARKED_DELAY
from pcg.analysis.sensitivity import LEVEL, NARROW, WIDE, Sensitivity

RULE = (
    f"A matrix is sensitive if exact CG needs over {MARKED_DELAY:.0%} more steps (and at least 3) to reach an A-norm "
    f"error of {LEVEL:g} when each eigenvalue is spread over {WIDE:g} ‖A‖ than when it is spread over {NARROW:g} ‖A‖."
)


def sensitivity_text(found: Sensitivity, name: str, n: int, kappa: float) -> str:
    if found.sensitive:
        verdict = "Sensitive: yes. The choice of variant changes the convergence rate."
    else:
        verdict = "Sensitive: no. The variants converge at one rate, though GVCG may still stall earlier."
    return (
        f"{name}: n = {n:,}, κ = {kappa:.3g}\n\n"
        f"Steps of exact CG to an A-norm error of {found.level:.2g}:\n"
        f"  {found.narrow_steps:5} at width {NARROW:g} (as HSCG and CGCG)\n"
        f"  {found.wide_steps:5} at width {WIDE:g} (as GVCG): {found.wide_steps - found.narrow_steps} extra, "
        f"{found.extra_share:.0%}\n\n{verdict}\n\n{textwrap.fill(RULE, 100)}"
    )
