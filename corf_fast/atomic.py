"""Write files and folders so that they appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_new_file(path: PathLike, *, overwrite: bool = False) -> None:
    """Raise what `new_file` would, so that a caller can fail before doing long work."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists; choose another name or ask to overwrite it")
    _check_parent(path)


def check_new_folder(path: PathLike) -> None:
    """Raise what `new_folder` would, so that a caller can fail before doing long work."""
    path = Path(path)
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise FileExistsError(f"{path} already exists and is not an empty folder; choose another name")
    if path.resolve() == Path.cwd():
        raise FileExistsError(f"{path} is the current folder; name a new folder inside it")
    _check_parent(path)


@contextmanager
def new_file(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that becomes `path` when the block succeeds."""
    check_new_file(path, overwrite=overwrite)
    with _staged(Path(path)) as temporary:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        check_new_file(path, overwrite=overwrite)


@contextmanager
def new_folder(path: PathLike) -> Iterator[Path]:
    """Yield a temporary folder that becomes `path` when the block succeeds. Replaces only an empty folder."""
    check_new_folder(path)
    with _staged(Path(path)) as temporary:
        temporary.mkdir()
        yield temporary
        if Path(path).is_dir():
            Path(path).resolve().rmdir()


def write_bytes(path: PathLike, data: bytes, *, overwrite: bool = False) -> None:
    """Write a whole file in one step."""
    with new_file(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(data)


def _check_parent(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {path.parent} is not writable")


@contextmanager
def _staged(path: Path) -> Iterator[Path]:
    target = path.resolve()  # Write through a symbolic link, on the file system that it points to.
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        if error.errno is None or not (error.filename is None or temporary.name in str(error.filename)):
            raise
        # A full disk names no file, and other errors name the temporary one.
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        else:
            temporary.unlink(missing_ok=True)
