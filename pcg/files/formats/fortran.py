"""Numbers in fixed columns, as a Fortran format such as (1X,3(1P,E24.16)) lays them out."""

import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.files.formats.numbers import parse_number
from pcg.files.formats.triplets import are_indices

_ITEM = re.compile(
    r"(?P<scale>[+-]?\d{1,2})P|(?P<repeat>[1-9]\d{0,3})?(?:(?P<skip>X)|(?P<open>\()|"
    r"(?:I|E[SN]?|D|F|G)(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?)|(?P<close>\))|S[PS]?|BN|[,:]",
    re.ASCII,
)
_MOST_ITEMS = 20_000
Lines = Iterator[tuple[int, str]]


class _Field(NamedTuple):
    start: int
    end: int
    has_decimals: bool
    scale: int


class Format(NamedTuple):
    first_line: list[_Field]
    # Fortran starts later lines at the format's last group, if it has one.
    later_lines: list[_Field]


def formats_in(line: bytes) -> list[Format]:
    """Parse the formats with which the line starts."""
    text, position, formats = "".join(line.decode(errors="replace").upper().split()), 0, []
    groups: list[tuple[int, list[re.Match[str]]]] = []
    last_group = 0
    while groups or text.startswith("(", position):
        item = _ITEM.match(text, position)
        if not item:
            raise InputError(f"the Fortran format {text[:80]!r} is not understood at {text[position:][:10]!r}")
        position, repeat = item.end(), int(item["repeat"] or 1)
        if item["open"]:
            if len(groups) < 2:
                last_group = len(groups[0][1]) if groups else 0
            groups.append((repeat, []))
            continue
        repeat, items = groups.pop() if item["close"] else (repeat, [item])
        if not groups:
            formats.append(_laid_out(items, last_group))
        elif len(groups[-1][1]) + repeat * len(items) > _MOST_ITEMS:
            raise InputError("a Fortran format has too many fields")
        else:
            groups[-1][1].extend(items * repeat)
    return formats


def _laid_out(items: list[re.Match[str]], last_group: int) -> Format:
    lines, scale = [], 0
    for used in (items, items[last_group:]):
        fields, column = [], 0
        for item in used:
            scale = int(item["scale"] or scale)
            if item["width"]:
                fields.append(_Field(column, column + int(item["width"]), bool(int(item["decimals"] or 0)), scale))
            column += int(item["width"] or bool(item["skip"]))
        if not fields:
            raise InputError("a Fortran format has no field for a number")
        lines.append(fields)
    return Format(*lines)


def section(lines: Lines, form: Format, count: int, largest_index: int | None = None) -> np.ndarray:
    """Read the next `count` numbers, starting on a new line. With `largest_index` they must be indices from 1."""
    numbers, line_numbers, ends = array("d"), [], []
    while len(numbers) < count:
        whole_line = form.later_lines if numbers else form.first_line
        fields = whole_line[: count - len(numbers)]
        number, line = next(lines, (0, ""))
        if not number:
            raise InputError(f"the file is truncated: a section of {count} numbers ends after {len(numbers)}")
        texts = line.split()
        # Fields may touch, and then only their columns tell them apart. A short last one has been cut.
        if len(texts) != len(fields) or (len(line) == fields[-1].end and line[: fields[0].start].strip()):
            if len(line) < fields[-1].end or line[fields[-1].end : whole_line[-1].end].strip():
                raise InputError(f"line {number}: it is truncated, or does not hold its format's {len(fields)} fields")
            texts = [line[field.start : field.end].replace(" ", "") for field in fields]
        numbers.extend(_value(text, field, number) for text, field in zip(texts, fields, strict=True))
        line_numbers.append(number)
        ends.append(len(numbers))
    values = np.array(numbers)
    if largest_index is None:
        return values
    sound = are_indices(values) & (values >= 1) & (values <= largest_index)
    if not sound.all():
        bad = int(np.argmin(sound))
        number = line_numbers[np.searchsorted(ends, bad, "right")]
        raise InputError(f"line {number}: the index {values[bad]:g} is out of range")
    return values.astype(np.int64)


def _value(text: str, field: _Field, line: int) -> float:
    value = parse_number(text) if "," not in text else None
    if not isinstance(value, float):
        raise InputError(f"line {line}: {text[:40]!r} is not a number")
    if value and "." not in text and field.has_decimals:
        raise InputError(f"line {line}: {text!r} has no decimal point, and Fortran would put one inside it; add it")
    # A scale factor such as 1P acts only on a number that has a point and no exponent.
    is_scaled = field.scale and "." in text and not re.search(r".[-+eEdD]", text)
    return value / 10.0**field.scale if is_scaled else value
