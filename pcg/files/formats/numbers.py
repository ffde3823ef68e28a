"""Numbers as people and programs spell them, in rows. What is not clearly a number is an error with its line."""

import csv
import io
import re
from array import array
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcg.base.errors import InputError
from pcg.files.formats.text import line_number

# Possessive, or a long run of digits would take the complex pattern seconds to refuse.
_REAL = r"(?:\d++\.?+\d*+|\.\d++)(?:[ed][+-]?\d++)?|inf(?:inity)?|nan"
_PLAIN = re.compile(rf"[+-]?(?:{_REAL})", re.ASCII)
# Fortran leaves the letter out when the exponent needs its place.
_BARE_EXPONENT = re.compile(r"([+-]?(?:\d+\.\d*|\.\d+))([+-]\d{2,3})", re.ASCII)
_COMPLEX = re.compile(rf"\(?((?:[+-]?(?:{_REAL}))?[+-]?(?:{_REAL}))[ij]\)?", re.ASCII)
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?", re.ASCII),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?", re.ASCII),
}
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"(?:^|\s)(?:%|!|//|#(?!N/A|[A-Z/0]+[!?]))")
# Quotes hold words together. Around numbers, they come from a spreadsheet that had the whole line in one cell.
_FIELD = re.compile(r'"(?=[^"]{0,200}?[^\W\d]{2})[^"]*+"|\S+')
_LONGEST_NUMBER = 400
# A line's number and a field of it, by "point", "comma" or "either".
Marks = dict[str, tuple[int, str]]


def parse_number(field: str, decimal: str = "point") -> float | complex | None:
    if len(field) > _LONGEST_NUMBER:
        return None
    text = field.lower()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, ']" if decimal == "point" else r"[. ']", "", text)
    if decimal == "comma":
        if "." in text:
            return None
        text = text.replace(",", ".")
    if _PLAIN.fullmatch(text):
        return float(text.replace("d", "e"))
    if match := _BARE_EXPONENT.fullmatch(text):
        return float(f"{match[1]}e{match[2]}")
    match = _COMPLEX.fullmatch(text)
    try:
        return complex(match[1].replace("d", "e") + "j") if match else None
    except ValueError:
        return None


def is_number(field: str) -> bool:
    return parse_number(field) is not None or parse_number(field, "comma") is not None


class TextLine(NamedTuple):
    number: int
    start: int  # in the text
    fields: list[str]

    def whole_numbers(self) -> list[int]:
        """Return the fields as whole numbers, or an empty list if any is not spelled as one."""
        is_whole = all(re.fullmatch(r"-?[0-9]{1,15}", field) for field in self.fields)
        return [int(field) for field in self.fields] if is_whole else []


class Rows(NamedTuple):
    """The lines of a text from `start` on. A separator of None is any white space."""

    text: bytes
    start: int = 0
    separator: str | None = None
    ignored_columns: frozenset[int] = frozenset()
    first_line: int = 1  # of the text in its file

    def lines(self) -> Iterator[TextLine]:
        """Yield the lines, without comments, blank lines and empty last fields."""
        stream, start = io.BytesIO(self.text), self.start
        stream.seek(start)
        for number, raw in enumerate(stream, self.first_line - 1 + line_number(self.text, start)):
            line = _COMMENT.split(raw.decode(errors="replace"), 1)[0]
            if "\r" in line.strip():
                raise InputError(f"line {number}: the file mixes two kinds of line end")
            fields = self._split(line, number)
            while fields and not fields[-1]:
                fields.pop()
            if fields:
                if self.ignored_columns:
                    fields = [field for column, field in enumerate(fields) if column not in self.ignored_columns]
                yield TextLine(number, start, fields)
            start += len(raw)

    def after_first_line(self) -> "Rows":
        first = next(self.lines())
        return self._replace(start=self.text.find(b"\n", first.start) + 1 or len(self.text))

    def line_of(self, row: int) -> int:
        return next(line.number for index, line in enumerate(self.lines()) if index == row)

    def numbers(self, decimal: str | None, width: int, is_settled: bool = False) -> np.ndarray:
        """Parse the lines into an array with a row for each. It is complex if any number is.

        `decimal` is the user's hint, or with `is_settled` the mark of the whole file that these lines are a part of.
        """
        plain = None if decimal == "comma" else self._plain_numbers()
        if plain is not None and plain.shape[1] == width:
            return plain
        if not (decimal and is_settled):
            decimal = decimal_mark(note_marks({}, self.lines(), self.separator), decimal)
        reals, imaginaries = array("d"), array("d")
        for line in self.lines():
            if len(line.fields) != width:
                raise InputError(f"line {line.number}: {len(line.fields)} values where {width} are expected")
            for field in line.fields:
                value = parse_number(field, decimal)
                if value is None:
                    raise InputError(f"line {line.number}: {field[:40]!r} is not a number")
                reals.append(value.real)
                imaginaries.append(value.imag)
        return (joined_parts(reals, imaginaries) if np.any(imaginaries) else np.array(reals)).reshape(-1, width)

    def claimed(self, count: int, decimal: str | None, width: int) -> np.ndarray:
        """Parse the numbers of a file that says how many lines of them it has, and check that count."""
        table = self.numbers(decimal, width)
        require_count(len(table), count, self)
        return table

    def _split(self, line: str, number: int) -> list[str]:
        if self.separator is None:
            return [field.strip('"') for field in (_FIELD.findall(line) if '"' in line else line.split())]
        try:
            fields = next(csv.reader([line.strip("\r\n")], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        return [field.strip() for field in fields]

    def _plain_numbers(self) -> np.ndarray | None:
        """Try NumPy's reader, which is fast, and is right where every number is spelled the usual way."""
        if self.separator == ";" or self.ignored_columns:
            return None
        body = self.text[self.start :]
        if body.translate(None, b"0123456789eE+-. \t\r\n" + (self.separator or "").encode()) or not body.strip():
            return None
        try:
            return np.loadtxt(io.BytesIO(body), delimiter=self.separator, ndmin=2)
        except ValueError:
            return None


def joined_parts(real: ArrayLike, imaginary: ArrayLike) -> np.ndarray:
    """Join real and imaginary parts exactly. Arithmetic with 1j would turn an infinite part into NaN."""
    values = np.array(real, complex)
    values.imag = imaginary
    return values


def require_count(found: int, claimed: int, rows: Rows, before: int = 0) -> None:
    """Check a file's number of entries. `rows` has the first that is too many, and follows so many others."""
    if found < claimed:
        raise InputError(f"the file is truncated: the header claims {claimed} entries, and it has {found}")
    if found > claimed:
        line = rows.line_of(claimed - before)
        raise InputError(f"line {line}: more entries than the {claimed} that the header claims")


def note_marks(seen: Marks, lines: Iterable[TextLine], separator: str | None) -> Marks:
    """Add the first number with each kind of decimal mark to those that were `seen`, and return them."""
    for line in lines:
        for field in line.fields:
            if "," in field or ("." in field and "point" not in seen):
                marks = [mark for mark in _GROUPED if parse_number(field, mark) is not None]
                # Only where semicolons suggest decimal commas is 1.234 in doubt.
                if len(marks) == 1 or (marks and ("," in field or separator == ";")):
                    seen.setdefault(marks[0] if len(marks) == 1 else "either", (line.number, field))
    return seen


def decimal_mark(seen: Marks, hint: str | None) -> str:
    """Tell the decimal mark. 1,234 alone could be either, but any 4,5 or 4.5 in the same file settles it.

    The user's hint is for all files of a run, so it does not overrule a file that settles this itself.
    """
    if hint and ("point" in seen) == ("comma" in seen):
        return hint
    if "point" in seen and "comma" in seen:
        raise InputError(
            "line {}: {!r} has a decimal comma, but line {} has a decimal point in {!r}".format(
                *seen["comma"], *seen["point"]
            )
        )
    if list(seen) == ["either"]:
        raise InputError(
            "line {}: {!r} is ambiguous, since the mark could set off decimals or thousands; "
            "say which with --decimal comma or --decimal point".format(*seen["either"])
        )
    return "comma" if "comma" in seen else "point"
