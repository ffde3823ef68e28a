"""Where the numbers of a plain text are, among its titles, column headers, row labels and remarks."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from pcg.base.errors import InputError
from pcg.files.formats.numbers import Rows, TextLine, is_number, parse_number
from pcg.files.formats.odd_lines import factor_in, require_no_thousands
from pcg.files.formats.request import Hints

_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 300
_LINES_FOR_THOUSANDS = 1000
# Remarks are looked for in this many.
_MOST_COLUMNS = 100
_LIKE_A_NUMBER = re.compile(r"[+-]?\.?\d")
# A column of these has lost its values.
_MISSING = re.compile(r"#.*|n/?a|null|none|missing", re.IGNORECASE)
_REMARK = re.compile(r'"[^"]*[^\W\d]{2}[^"]*"|(?<=[,;|]) ?[^\W\d]{2}[^,;|]*|(?<=\d )[^\W\d]{2}.*')
_INDEX = r"[ _.]?(?:s|id|idx|ind|index|indices|no|number)?"
_HEADERS = {
    "row": re.compile(rf"(?:i|r|i?row){_INDEX}"),
    "column": re.compile(rf"(?:j|c|[ij]?col|column){_INDEX}"),
    "value": re.compile(r"x|v|vals?|values?|data|entry|coef\w*|a_?ij|(?:.*[\W_])?re(?:al)?(?:[\W_].*)?"),
    "imaginary": re.compile(r"(?:.*[\W_])?im(?:ag(?:inary)?)?(?:[\W_].*)?"),
    "index": re.compile(r"i|row|id|idx|index|node|dof"),
}


class Table(NamedTuple):
    numbers: np.ndarray
    rows: Rows
    # The header's cells, without those of labels and remarks. It may be longer than the rows, or be a title.
    names: list[str]
    # The same rows with all their columns, if the first holds labels as pandas and R write them.
    labelled: Rows | None = None

    def headed(self, role: str) -> list[int]:
        return _headed(self.names, role)

    def starts_with_index_header(self) -> bool:
        """Tell whether a header that was not split at its commas starts with an index column."""
        names = " ".join(self.names).split(",")
        return len(names) > 1 and _headed(names, "index") == [0]

    def labels(self) -> np.ndarray | None:
        """Return the rows' labels, if they have any and all are whole numbers."""
        fields = [line.fields[0] for line in self.labelled.lines()] if self.labelled else []
        return np.array(fields, int) if fields and all(re.fullmatch("[0-9]{1,15}", each) for each in fields) else None

    def without_first_row(self) -> "Table":
        labelled = self.labelled and self.labelled.after_first_line()
        return Table(self.numbers[1:], self.rows.after_first_line(), self.names, labelled)

    def starts_like_pandas(self, columns: slice = slice(None)) -> bool:
        """Tell whether the first row is a header of pandas, which heads unnamed columns with 0, 1, 2 and so on.

        In data, pandas spells no float without a point or an exponent.
        """
        first, *others = islice(self.rows.lines(), _SAMPLED_LINES)
        are_floats = all(re.search("[.eE]", field) for line in others for field in line.fields[columns])
        return bool(others) and are_floats and first.whole_numbers() == list(range(len(first.fields)))


def separator_of(text: bytes) -> str | None:
    starts = [_start_of(line) for line in islice(Rows(text).lines(), _SAMPLED_LINES)]
    fields = {start: re.findall(r'[^\s,;|"]+', start) for start in starts}
    numeric = [start for start in starts if _is_mostly_numbers(fields[start])]
    # A table may have more columns of words than of numbers.
    numeric = numeric or [start for start in starts if any(map(is_number, fields[start]))]
    if not numeric:
        raise InputError("it holds no rows of numbers" if starts else "the file is empty but for blanks and comments")
    sample = "\n".join(numeric[len(numeric) // 2 :])
    for separator in ";|":
        if separator in sample:
            return separator
    # A comma inside a field that blanks set off is a decimal comma, unless there are several.
    blanks_separate = " " in sample and not re.search(r"(^|\s),|,(\s|$)|,\S*,", sample)
    return "," if "," in sample and not blanks_separate else None


def _start_of(line: TextLine) -> str:
    """Reduce a line to its evidence for the separator.

    Commas that cannot be one are dropped, and a remark becomes one word.
    """
    fields = ("0" if _has_two_decimal_commas(field) else field for field in line.fields[:_SAMPLED_CHARACTERS])
    return _REMARK.sub("w", " ".join(fields)[:_SAMPLED_CHARACTERS])


def _has_two_decimal_commas(field: str) -> bool:
    """Tell whether the field is like 1,5+2,5j. With one comma, 1,5+2j could also be an index and a value."""
    return field.count(",") == 2 and isinstance(parse_number(field, "comma"), complex)


def _is_mostly_numbers(fields: list[str]) -> bool:
    filled = [field for field in fields if field]
    return 0 < len(filled) <= 2 * sum(map(is_number, filled))


def table_in(text: bytes, separator: str | None, hints: Hints) -> Table:
    whole = list(islice(Rows(text, 0, separator).lines(), _SAMPLED_LINES))
    rows = Rows(text, 0, separator, _columns_of_words(whole, separator))
    sample = list(islice(rows.lines(), _SAMPLED_LINES))
    numeric = [line for line in sample if _is_mostly_numbers(line.fields)]
    if not numeric:
        raise InputError("it holds no rows of numbers")
    typical = numeric[len(numeric) // 2].fields
    width = len(typical)

    def is_data(fields: list[str]) -> bool:
        """Tell whether the fields are data. A damaged first row counts, so that it is reported and not skipped."""
        resembles = len(fields) == width and 2 * sum(bool(_LIKE_A_NUMBER.match(field)) for field in fields) >= width
        return resembles or (bool(fields) and all(map(is_number, fields)))

    first = next((index for index, line in enumerate(sample) if is_data(line.fields)), 0)
    if first + 1 < len(sample) and _is_header_of_numbers(whole[first].fields, whole[-1].fields):
        first += 1
    names, ignored = _header_among(whole[:first]), rows.ignored_columns
    if _lacks_corner(names, whole[first:], text):
        names = ["", *names]
    # An empty corner above a filled column marks that column as the rows' labels, as pandas and R write them.
    heads_all = len(set(range(len(names))) - ignored) == max(width, 2) or _names_indices(names)
    labels = {0} - ignored if heads_all and not names[0] else set()
    if labels and width == 1:
        raise InputError(f"line {sample[first].number}: the values are missing; it has only the rows' labels")
    unnamed = {column for column, name in enumerate(names) if not name} - ignored
    unused = labels | {column for column in unnamed if not any(_cell(line.fields, column) for line in whole[first:])}
    ignored, width = ignored | unused, width - sum(column < len(whole[-1].fields) for column in unused)
    rows = Rows(text, sample[first].start, separator, ignored)
    names = [name for column, name in enumerate(names) if column not in ignored]
    if hints.decimal is None:
        require_no_thousands(list(islice(rows.lines(), _LINES_FOR_THOUSANDS)))
    numbers, factor = rows.numbers(hints.decimal, width), factor_in(whole[:first], separator)
    labelled = Rows(text, rows.start, separator) if labels else None
    return Table(numbers if factor == 1 else factor * numbers, rows, names, labelled)


def _columns_of_words(sample: list[TextLine], separator: str | None) -> frozenset[int]:
    """Find the columns of labels before the numbers, and of remarks among or after them."""
    lines = [line.fields for line in sample if any(map(is_number, line.fields))]
    if not lines:
        return frozenset()
    numeric = [column for column, field in enumerate(lines[len(lines) // 2]) if is_number(field)]
    has_labels = not any(is_number(fields[0]) for fields in lines if _is_mostly_numbers(fields))
    words = set(range(numeric[0] if has_labels else 0))
    # A remark such as "node 7" may add to the numbers of a row, but not to those before its first word.
    leading = [column for place, column in enumerate(numeric) if column == numeric[0] + place]
    data = [fields for fields in lines if all(is_number(_cell(fields, column)) for column in leading)]
    if len(numeric) < 3 and len(data) > 1:
        # A title such as "3 loads" would pass for a row with a remark.
        del data[0]
    always_numeric = [column for column in numeric if all(is_number(_cell(fields, column)) for fields in data)]
    for column in range(numeric[0], min(max(map(len, data)), _MOST_COLUMNS)):
        cells = [_cell(fields, column) for fields in data]
        if any(cells) and all(_is_remark(cell) for cell in cells if cell):
            words.add(column)
            if separator is None and column > max(always_numeric):
                # Between blanks, a last remark may have any number of words.
                return frozenset([*words, *range(column, _MOST_COLUMNS)])
    return frozenset(words)


def _cell(fields: list[str], column: int) -> str:
    return fields[column] if column < len(fields) else ""


def _headed(names: list[str], role: str) -> list[int]:
    return [column for column, name in enumerate(names) if _HEADERS[role].fullmatch(name.lower()[:80])]


def _names_indices(names: list[str]) -> bool:
    return bool(_headed(names, "row") and _headed(names, "column"))


def _header_among(titles: list[TextLine]) -> list[str]:
    """Pick the column names. They are the last line before the numbers, unless a line of units follows them."""
    naming = [line for line in titles if _names_indices(line.fields)]
    as_wide = [line for line in titles if 1 < len(line.fields) == len(titles[-1].fields)]
    naming = naming or [line for line in as_wide if _headed(line.fields, "index")]
    return (naming or titles)[-1].fields if titles else []


def _is_remark(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]{2}|^[^\W\d]\d", cell)) and not (is_number(cell) or _MISSING.fullmatch(cell))


def _lacks_corner(names: list[str], data: list[TextLine], text: bytes) -> bool:
    """Tell whether the rows' names have no header. R's write.table does that, and quotes them or counts them from 1."""
    if not names or any(len(line.fields) != len(names) + 1 for line in data) or any(map(is_number, names)):
        return False
    is_quoted = re.match(rb'"[^"\n]*"[ \t,;]++[^"]', text[data[0].start : data[0].start + _SAMPLED_CHARACTERS])
    counts = len(data) > 1 and [line.fields[0] for line in data] == [str(row + 1) for row in range(len(data))]
    return bool(is_quoted) or (counts and _names_indices(names))


def _is_header_of_numbers(fields: list[str], typical: list[str]) -> bool:
    """Tell whether the fields are a header such as ",0,1,2"."""
    numbered = ([str(base + column) for column in range(len(fields) - 1)] for base in (0, 1))
    return not fields[0] and bool(typical[0]) and fields[1:] in numbered
