"""Lines that are unlike the others, and so show that a text may not mean what it seems to."""

import re
from collections.abc import Sequence

from pcg.base.errors import InputError
from pcg.files.formats.numbers import TextLine, parse_number

TAIL_BYTES = 1 << 12
# The last number is compared with so many before it.
_COMPARED = 8
_FIXED_FORMAT = re.compile(rb"[+-]?\d*[.,](\d{2,})([ed][+-]?\d+)?", re.IGNORECASE)
_BEGUN = re.compile(rb"[+-]?\d*(?:[.,](\d*))?([ed][+-]?\d*)?", re.IGNORECASE)
_POWER_OF_TEN = re.compile(
    r"(?<![\w.-])(?:\d+(?:[.,]\d*)?e[+-]?\d+|10(?:\^|\*\*)[({]?[+-]?\d+)(?![\w-])", re.IGNORECASE
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_WORD = re.compile(r"[^\W\d]{2}")
_TIMES = re.compile(r"[*×·]|(?<!\S)x(?= ?\d)")


def require_whole_last_number(tail: bytes) -> None:
    """Refuse a text that ends, with no line end, in a shorter number than the format of those before it gives."""
    if not (lines := [line for line in tail.splitlines() if line.strip()]) or tail[-1:].isspace():
        return
    rows = [re.split(rb"[\s;|]+|,(?=.*\.)", line.strip()) for line in lines[-_COMPARED - 1 :]]
    column = [row[-1] for row in rows if len(row) == len(rows[-1]) and re.search(rb"\d$|[.e+-]$", row[-1])]
    *others, last = (column if len(column) > 1 else rows[-1])[-_COMPARED - 1 :]
    matches = [match for match in map(_FIXED_FORMAT.fullmatch, others) if match]
    if len(matches) < max(len(others), 3) or not (begun := _BEGUN.fullmatch(last)):
        return
    lengths = {(len(match[1]), len(match[2] or b"")) for match in matches}
    # People who type 0.25 go on with 0.5, so the others must show that a program has padded them.
    is_padded = any(match[1].endswith(b"00") or (match[2] and len(match[1]) > 3) for match in matches)
    if len(lengths) == 1 and is_padded:
        (decimals, exponent), ends = lengths.pop(), (len(begun[1] or b""), len(begun[2] or b""))
        if ends < (decimals, exponent) and (ends[0] == decimals or not ends[1]):
            raise InputError(
                f"the file seems to be truncated: its last number, {last.decode()!r}, is cut short beside "
                f"{others[-1].decode()!r}; if it is whole, end its line"
            )


def factor_in(titles: Sequence[TextLine], separator: str | None) -> float:
    """Return the factor that MATLAB displays above its numbers. Refuse any other title that may scale them."""
    factor = 1.0
    for line in titles:
        text = (separator or " ").join(line.fields)
        if (shown := re.fullmatch(r"(\S+) ?\*", text)) and isinstance(value := parse_number(shown[1]), float):
            factor *= value
        elif _POWER_OF_TEN.search(text) or (_TIMES.search(text) and re.search(r"\d", text) and not _WORD.search(text)):
            raise InputError(
                f"line {line.number}: {text[:40]!r} may be a factor of the numbers below it; multiply them by it and "
                "delete the line, or put # before it if it is only a title"
            )
    return factor


def require_no_lost_value(first: TextLine, others: Sequence[TextLine], n: int) -> None:
    """Refuse a column of n lines whose first is spelled like its length, and unlike all the others."""
    fields = [line.fields[0] for line in others]
    if first.whole_numbers() == [n] and len(fields) > 1 and all(re.search("[.,e]", each, re.I) for each in fields):
        raise InputError(
            f"line {first.number} looks like the vector's length, but only {n - 1} values follow, so the file may be "
            f"truncated; if that line is a value, write it as {n}.0"
        )


def require_no_thousands(lines: Sequence[TextLine]) -> None:
    """Ask whether points set off thousands, if all could, and the values without one are those under a thousand.

    A program that writes three decimals gives them to every value of a column.
    """
    if not all(_THOUSANDS.fullmatch(field) for line in lines for field in line.fields if "." in field or "," in field):
        return
    # The first line may hold sizes.
    has_sizes = len(lines) > 2 and len(lines) - 1 in lines[0].whole_numbers()[-1:]
    rows = [[(line.number, field) for field in line.fields] for line in lines[has_sizes:]]
    for column in rows if len(rows) == 1 else zip(*rows, strict=False):
        dotted, bare = ([cell for cell in column if ("." in cell[1]) == has_point] for has_point in (True, False))
        if dotted and bare and all(re.fullmatch(r"[+-]?\d{1,3}", field) for _, field in bare):
            raise InputError(
                "line {}: {!r} is ambiguous beside {!r}, since the point could set off decimals or thousands; say "
                "which with --decimal point or --decimal comma".format(*dotted[0], bare[0][1])
            )
