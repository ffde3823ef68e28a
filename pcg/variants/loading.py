"""A variant from the user's own file."""

import inspect
import os
import runpy
import traceback
from collections.abc import Sequence
from pathlib import Path

from pcg.base.errors import InputError
from pcg.space.space import Restart, Space, Steps, Variant
from pcg.variants import BUILT_IN, find_variant, name_of

# A built-in name, FILE.py, FILE.py:FUNCTION, or the function itself.
VariantSpec = str | os.PathLike[str] | Variant


def load_variants(specs: Sequence[VariantSpec]) -> dict[str, Variant]:
    variants = dict(map(load_variant, specs))
    if len(variants) < len(specs):
        raise InputError("--variants names a variant twice")
    if not variants:
        raise InputError("variants must name at least one")
    return variants


def load_variant(spec: VariantSpec) -> tuple[str, Variant]:
    """Return a variant's name for the run file, and the variant."""
    if not isinstance(spec, str | os.PathLike):
        return name_of(find_variant(spec)), spec
    spec = os.fspath(spec)
    if not (file := file_of(spec)):
        return spec, find_variant(spec)
    function = spec[len(file) + 1 :]
    if not Path(file).is_file():
        raise InputError(f"{file}: no such file")
    try:
        names = runpy.run_path(file)
    except Exception as error:
        raise _blame(file, error) from None
    own = [
        name
        for name, value in names.items()
        if inspect.isgeneratorfunction(value) and value.__code__.co_filename == file
    ]
    if function not in own and (function or len(own) != 1):
        found = ", ".join(own) or "none"
        raise InputError(f"{file} must define one generator function, or name one as {file}:FUNCTION; it has {found}")
    name = function or own[0]

    def variant(space: Space) -> Steps:
        try:
            for step in names[name](space):
                a, b, nu, rho = map(float, step)
                yield a, b, nu, rho
        except (ZeroDivisionError, InputError, Restart):
            raise
        except Exception as error:
            raise _blame(file, error) from None

    return f"own-{name}" if name in BUILT_IN else name, variant


def file_of(spec: str) -> str | None:
    """Return the FILE.py of a user's variant, or None for a built-in one."""
    file = spec.rpartition(":")[0] if ".py:" in spec else spec
    return file if file.endswith(".py") else None


def _blame(file: str, error: Exception) -> InputError:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if lines or isinstance(error, SyntaxError):
        place = f"{file}, line {lines[-1]}" if lines else file
        return InputError(f"{place}: {type(error).__name__}: {error}")
    return InputError(f"{file}: a variant takes the space, and yields the four numbers a, b, nu, rho ({error})")
