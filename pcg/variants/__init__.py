"""One recurrence a file, in the letters of Greenbaum, Liu and Chen.

With a preconditioner, z, q and m stand for M r, M s and M w. Without one they are r, s and w
themselves, the lines that assign to them drop out, and the paper's algorithm box is left.

The last lines of a box open the next step's sweep. That changes no rounding, and saves a pass over memory.
"""

from functools import partial

from pcg.base.errors import InputError
from pcg.space.space import Variant
from pcg.variants.cgcg import cgcg
from pcg.variants.deep import deep
from pcg.variants.flexible import flexible
from pcg.variants.groppcg import groppcg
from pcg.variants.gvcg import gvcg
from pcg.variants.gvcg_replaced import gvcg_replaced
from pcg.variants.gvcg_shifted import gvcg_shifted
from pcg.variants.hscg import hscg
from pcg.variants.pipeprcg import pipeprcg

# Rounding spoils a pipeline long before this.
MOST_DEPTH = 10
DEPTHS = {f"deep:{depth}": depth for depth in range(1, MOST_DEPTH + 1)}
DEEP: dict[str, Variant] = {name: partial(deep, depth=depth) for name, depth in DEPTHS.items()}
# One of each kind.
VARIANTS: dict[str, Variant] = {
    "hscg": hscg,
    "cgcg": cgcg,
    "gvcg": gvcg,
    "gvcg-shifted": gvcg_shifted,
    "pipeprcg": pipeprcg,
    "groppcg": groppcg,
    "gvcg-replaced": gvcg_replaced,
    "deep:2": DEEP["deep:2"],
    "flexible": flexible,
}
BUILT_IN = VARIANTS | DEEP
# For messages and help.
CHOICES = ", ".join(VARIANTS).replace("deep:2", "deep:L")
PAPER_VARIANTS = ("hscg", "cgcg", "gvcg")
# These apply M to r at every step. The others update z, and so need an M that is linear to rounding.
WITH_FRESH_Z = ("hscg", "cgcg", "flexible")


def name_of(variant: str | Variant) -> str:
    """Name a variant for the run file. A user's function never gets the name of a built-in variant."""
    if isinstance(variant, str):
        return variant
    built_in = [name for name, function in BUILT_IN.items() if function is variant]
    name = getattr(variant, "__name__", "own")
    return built_in[0] if built_in else f"own-{name}" if name in BUILT_IN else name


def find_variant(variant: str | Variant) -> Variant:
    if not callable(variant) and not (isinstance(variant, str) and variant in BUILT_IN):
        depths = f", with a depth L from 1 to {MOST_DEPTH}" if str(variant).startswith("deep") else ""
        raise InputError(f"unknown variant {variant!r}; choose from {CHOICES}{depths}")
    return variant if callable(variant) else BUILT_IN[variant]
