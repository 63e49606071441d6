"""Numeric arrays from `.npy`, `.npz` and `.mat` files. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path

import numpy as np

from corf_fast.formats import limits

SUFFIXES = (".npy", ".npz", ".mat")
_MATLAB_NUMBERS = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


class _RefusedError(ValueError):
    """A file that was understood and turned down, as opposed to one that could not be parsed."""


def is_array_file(path: Path) -> bool:
    """Whether the name says that `read_arrays` is the reader."""
    return path.suffix.lower() in SUFFIXES


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The file's real and complex arrays by name. The one array of a `.npy` file has the name ""."""
    limits.check_file(path, limits.MAX_ARRAY_BYTES)
    suffix = path.suffix.lower()
    try:
        arrays = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat}[suffix](path)
    except _RefusedError as error:
        raise ValueError(f"{path} {error}") from None
    except PermissionError:
        raise
    except Exception:  # NumPy, zipfile and SciPy meet damage with a dozen unrelated exception types.
        raise ValueError(f"{path} is not a {suffix} file of numbers, or is truncated") from None
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "iufc"}
    if not numeric:
        raise ValueError(f"{path} holds no array of numbers; objects, cells and structs are not read")
    return numeric


def _check_size(size: int) -> None:
    if size > limits.MAX_ARRAY_BYTES:
        raise _RefusedError(f"unpacks to {size:,} bytes; the limit is {limits.MAX_ARRAY_BYTES // 2**20} MiB")


def _read_npy(path: Path) -> dict[str, np.ndarray]:
    # Mapping first checks the header's shape against the file's length before anything is allocated.
    return {"": np.array(np.lib.format.open_memmap(path, mode="r"))}


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if not name.endswith(".npy"):
                continue
            with archive.open(name) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                read_header = (
                    np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = read_header(stream)
                if not dtype.hasobject:
                    _check_size(math.prod(shape) * dtype.itemsize)
                    stream.seek(0)
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def _read_mat(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat  # Slow to import, and only this format needs it.

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise _RefusedError("is a MATLAB 7.3 (HDF5) file; save it again with save(..., '-v7')")
        file.seek(0)
        shapes = {name: shape for name, shape, kind in whosmat(file) if kind in _MATLAB_NUMBERS}
        _check_size(sum(8 * math.prod(shape) for shape in shapes.values()))
        file.seek(0)
        variables = loadmat(file, variable_names=list(shapes)) if shapes else {}
    return {name: np.asarray(variables[name]) for name in shapes}
