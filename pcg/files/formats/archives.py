"""A file's bytes, with its compression and its tar wrapping taken off in memory."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from pcg.base.errors import InputError, TooLargeError
from pcg.base.resources import in_bytes, memory_limit
from pcg.files.formats.request import Request

# Text matrices shrink 3 to 40 times. Small files, such as a dense table of zeros, may shrink any amount.
MOST_EXPANSION = 200
FREE_EXPANSION_BYTES = 256_000_000
_MOST_LAYERS = 4
# What the standard library raises on damaged data.
_DAMAGE = (OSError, zlib.error, lzma.LZMAError, tarfile.TarError, OverflowError, ValueError, RecursionError)
_OPENERS: dict[str, tuple[bytes, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


def largest_file() -> int:
    """Return the size of the largest file that fits. Reading holds the bytes, the entries and the matrix at once."""
    return memory_limit() // 3


def require_sane_expansion(expanded: int, packed: int) -> None:
    if expanded > max(FREE_EXPANSION_BYTES, MOST_EXPANSION * packed):
        raise InputError(
            f"the archive expands more than {MOST_EXPANSION} times, past {in_bytes(FREE_EXPANSION_BYTES)}; "
            "if it is meant to, unpack it first"
        )
    require_room(expanded)


def read_bytes(path: Path) -> bytes:
    try:
        require_room(path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _drain(file, require_room)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def unpacked(data: bytes, request: Request) -> bytes:
    for _ in range(_MOST_LAYERS):
        if not data:
            raise InputError("the file is empty")
        kind = next((kind for kind, (magic, _) in _OPENERS.items() if re.match(magic, data)), None)
        if kind is None and data[257:262] != b"ustar":
            return data
        try:
            data = _decompress(data, kind) if kind else _member(data, request)
        except InputError:
            raise
        except EOFError:
            raise InputError(f"the {kind} data is truncated") from None
        except _DAMAGE as error:
            raise InputError(f"the {kind or 'tar'} data is damaged or truncated ({error})") from None
    raise InputError(f"archives are nested more than {_MOST_LAYERS - 1} deep")


def require_room(size: int) -> None:
    if size > largest_file():
        most = in_bytes(largest_file())
        raise TooLargeError(f"it holds over {most}, a third of the memory, which is too large to read")


def _drain(stream: io.BufferedIOBase, check: Callable[[int], None]) -> bytes:
    collected = io.BytesIO()
    while block := stream.read(1 << 22):
        check(collected.tell() + len(block))
        collected.write(block)
    return collected.getvalue()


def _decompress(data: bytes, kind: str) -> bytes:
    packed = io.BytesIO(data)
    with _OPENERS[kind][1](packed) as stream:
        return _drain(stream, lambda size: require_sane_expansion(size, packed.tell()))


def _member(data: bytes, request: Request) -> bytes:
    """Pick the file from a tar archive. SuiteSparse packs NAME/NAME.mtx, sometimes beside NAME_b.mtx and others."""
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        files = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        names = [name for name in files if not name.name.startswith(".")]
        wanted, suffix = request.hints.variable, "" if request.length is None else "_b"
        chosen = [name for name in names if wanted in (str(name), name.name, name.stem)]
        chosen = chosen or [name for name in names if name.name.partition(".")[0] == name.parent.name + suffix] or names
        if len(chosen) != 1:
            raise InputError(
                f"the archive holds {len(chosen)} files ({', '.join(name.name for name in chosen[:20])}); "
                f"choose one with {request.hints.variable_flag} NAME"
            )
        require_sane_expansion(files[chosen[0]].size, len(data))
        member = archive.extractfile(files[chosen[0]])
        assert member is not None
        return member.read()
