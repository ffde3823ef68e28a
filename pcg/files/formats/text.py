"""Text in any encoding and with any line ends, as UTF-8 with newlines."""

import codecs
import re

from pcg.base.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNMARKED = {rb"([^\0]\0){2}": "utf-16-le", rb"(\0[^\0]){2}": "utf-16-be"}
# Spreadsheets and word processors write these for a minus sign and a space.
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u3000": " ", "\ufeff": None})
_SNIFFED_BYTES = 4096


def as_plain_text(data: bytes) -> bytes:
    """Convert the text to UTF-8 with newlines. A carriage return before a newline may stay, and counts as a blank."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or next((name for start, name in _UNMARKED.items() if re.match(start, data)), None)
    data = as_utf8(data, encoding)
    head = data[:_SNIFFED_BYTES]
    if head.startswith(b"Octave-1-"):
        raise InputError("it is in Octave's binary format; write it with save -text or save -v7")
    if re.search(rb"[\0-\x08]", head):
        raise InputError("it is a binary file in no format that pcg knows")
    if re.match(rb"\s*<(?:[!?]|[a-zA-Z][\w:-]*+(?:/?>|\s++[\w:-]++=))", head):
        raise InputError("it is a web page (HTML or XML), not a matrix; a download may have failed")
    if re.search(rb"\r[^\n]", head) or b"\n" not in head:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # DOS programs end a file with Ctrl-Z.
    return data.removesuffix(b"\x1a")


def as_utf8(data: bytes, encoding: str | None = None) -> bytes:
    if encoding or not data.isascii():
        return _decode(data, encoding).translate(_LOOKALIKES).encode()
    return data


def _decode(data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8-sig"):
            raise InputError(f"the {encoding} text is damaged or truncated ({error.reason})") from None
        # Digits are alike in all code pages, so a wrong guess can only garble a comment or a title.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def line_number(text: bytes, position: int) -> int:
    return text.count(b"\n", 0, position) + 1


def excerpt(text: bytes, start: int, end: int) -> bytes:
    """Cut a part out of the text.

    Blank lines replace what comes before, so that messages give the file's own line numbers.
    """
    return b"\n" * text.count(b"\n", 0, start) + text[start:end]


def without(text: bytes, marks: bytes) -> bytes:
    """Replace each of these characters by a blank."""
    return text.translate(bytes.maketrans(marks, b" " * len(marks)))
