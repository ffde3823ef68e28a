"""One recurrence a file, in the letters of Greenbaum, Liu and Chen.

With a preconditioner, z, q and m stand for M r, M s and M w. Without one they are r, s and w
themselves, the lines that assign to them drop out, and the paper's algorithm box is left.
"""

from pcg.errors import InputError
from pcg.space.space import Variant
from pcg.variants.cgcg import cgcg
from pcg.variants.gvcg import gvcg
from pcg.variants.hscg import hscg

VARIANTS: dict[str, Variant] = {"hscg": hscg, "cgcg": cgcg, "gvcg": gvcg}
PAPER_VARIANTS = ("hscg", "cgcg", "gvcg")


def find_variant(variant: str | Variant) -> Variant:
    if callable(variant):
        return variant
    if not isinstance(variant, str) or variant not in VARIANTS:
        raise InputError(f"unknown variant {variant!r}; choose from {', '.join(VARIANTS)}")
    return VARIANTS[variant]
