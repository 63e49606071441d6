"""How a file that cannot be read is reported: one `ValueError` of one line, which begins with its name."""

from collections.abc import Iterator
from contextlib import contextmanager


class FileError(ValueError):
    """A fault whose message already names its file."""


@contextmanager
def damaged(path: object, kind: str | None = None) -> Iterator[None]:
    """Blame the file for whatever goes wrong while its contents are decoded or rebuilt.

    Libraries meet damage with a dozen unrelated exception types, so all of them are caught. Give `kind`, such
    as "a PNG picture", around a library's parser, whose own words would mean nothing to a user.
    """
    try:
        yield
    except (FileError, FileNotFoundError, PermissionError, ImportError):
        raise
    except Exception as error:
        if kind is not None:
            raise FileError(f"{path} is not {kind}, or is damaged or truncated") from error
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise FileError(f"{path} is damaged: {cause}") from error


def check_version(path: object, kind: str, found: float, known: int) -> None:
    """Refuse a file that a later release wrote."""
    if found > known:
        raise FileError(
            f"{path} has {kind} format {found:g}, newer than this corf-fast's {known}; upgrade corf-fast"
        )
