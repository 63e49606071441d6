"""Write files and folders so that they appear whole or not at all."""

import os
import secrets
import shutil
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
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
    with _staged(Path(path), Path.touch) as temporary:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        check_new_file(path, overwrite=overwrite)


@contextmanager
def new_folder(path: PathLike) -> Iterator[Path]:
    """Yield a temporary folder that becomes `path` when the block succeeds. Replaces only an empty folder."""
    check_new_folder(path)
    with _staged(Path(path), Path.mkdir) as temporary:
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
def _staged(path: Path, create: Callable[[Path], None]) -> Iterator[Path]:
    target = path.resolve()  # Write through a symbolic link, on the file system that it points to.
    prefix = f".partial-{zlib.crc32(os.fsencode(target.name)):08x}"
    temporary = target.with_name(f"{prefix}{secrets.token_hex(4)}{path.suffix}")
    try:
        _remove_leftovers(target.parent, prefix)
        create(temporary)
        with _locked(temporary):
            yield temporary
            temporary.replace(target)
    except OSError as error:
        if error.errno is None or not (error.filename is None or temporary.name in str(error.filename)):
            raise
        # A full disk names no file, and other errors name the temporary one.
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        _remove(temporary)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Whether the lock was free and is now held. The system frees a process's locks however it ends."""
    with ExitStack() as stack:
        held = False
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                held = True
        yield held


def _remove_leftovers(folder: Path, prefix: str) -> None:
    """Remove what a killed run left of this output. Its part of any other output is only named."""
    for leftover in sorted(folder.glob(".partial-*")):
        with _locked(leftover) as abandoned, suppress(OSError):
            if abandoned and leftover.name.startswith(prefix):
                _remove(leftover)
            elif abandoned and leftover.stat().st_size:
                warnings.warn(
                    f"{leftover} was left by a run that was killed, and can be deleted", stacklevel=1
                )
