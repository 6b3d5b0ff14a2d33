"""What can go wrong with a file, as one line for its user. Loads no numpy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

EXPECTED = (OSError, ValueError, MemoryError, ImportError)


class Misuse(ValueError):
    """The options are at fault, rather than a file."""


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        cause = error.strerror[0].lower() + error.strerror[1:]
        return f"{os.fsdecode(error.filename)}: {cause}" if isinstance(error.filename, str | Path) else cause
    if isinstance(error, EXPECTED):
        return str(error) or "there is not enough memory"
    return f"unexpected {type(error).__name__}: {' '.join(str(error).split())[:300]}"


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Name the file in errors from the array API, which does not know it."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        kind = next(kind for kind in (Misuse, ValueError, MemoryError) if isinstance(error, kind))
        raise kind(f"{path}: {explain(error)}") from error


@contextmanager
def as_misuse() -> Iterator[None]:
    """For checks of the options against a header that has been read: no file can be at fault."""
    try:
        yield
    except ValueError as error:
        raise Misuse(str(error)) from error
