"""Named arrays of numbers in binary files. Nothing is unpickled, and no link out of a file is followed."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from corf_fast.formats import limits
from corf_fast.formats.arrays.variables import Variables
from corf_fast.formats.errors import FileError

# Each module has an `open_variables`, and is imported with its library only when its suffix is met.
_MODULES = {
    **dict.fromkeys((".npy", ".npz"), "numpy_files"),
    ".mat": "matlab",
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), "hdf5"),
    **dict.fromkeys((".sigmf", ".sigmf-data", ".sigmf-meta"), "recordings"),
}


def is_array_file(path: Path) -> bool:
    """Whether the name says that `open_arrays` is the reader."""
    return path.suffix.lower() in _MODULES


@contextmanager
def open_arrays(path: Path) -> Iterator[Variables]:
    """List the file's arrays. Their values can be read while the block lasts."""
    limits.check_file(path, limits.MAX_RECORDING_BYTES)
    reader = importlib.import_module(f"{__name__}.{_MODULES[path.suffix.lower()]}")
    with reader.open_variables(path) as variables:
        if not variables.arrays:
            raise FileError(f"{path} holds no array of numbers{variables.passed_over()}")
        yield variables
