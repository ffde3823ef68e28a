"""Text in any encoding and with any line ends, as UTF-8 with newlines."""

import re

from pcg.base.errors import InputError

# Digits are alike in all code pages, so Windows's stands for them all. A wrong one can only garble a title.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252")
# Spreadsheets and word processors write these for a minus sign and a space.
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u3000": " ", "\ufeff": None})
_HEAD_BYTES = 4096


def as_plain_text(data: bytes) -> bytes:
    """Convert the text to UTF-8 with newlines. A carriage return before a newline may stay, and counts as a blank."""
    if data.startswith(b"Octave-1-"):
        raise InputError("it is in Octave's binary format; write it with save -text or save -v7")
    # DOS programs end a file with Ctrl-Z.
    data = as_utf8(data.removesuffix(b"\x1a"))
    head = data[:_HEAD_BYTES]
    if re.match(rb"\s*<(?:[!?]|[a-zA-Z][\w:-]*+(?:/?>|\s++[\w:-]++=))", head):
        raise InputError("it is a web page (HTML or XML), not a matrix; a download may have failed")
    if re.search(rb"\r[^\n]", head) or b"\n" not in head:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def as_utf8(data: bytes) -> bytes:
    # Only a rank that reads text pays for loading it.
    import chardet

    # A large file in ASCII need be neither searched nor copied.
    is_ascii = data.isascii()
    found = chardet.detect(data, max_bytes=_HEAD_BYTES if is_ascii else len(data), include_encodings=_ENCODINGS)
    if (encoding := found["encoding"]) is None:
        raise InputError("it is a binary file in no format that pcg knows")
    if is_ascii and encoding == "utf-8":
        return data
    return data.decode(encoding, "replace").translate(_LOOKALIKES).encode()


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
