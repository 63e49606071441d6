"""HDF5 files, which MATLAB also writes with `-v7.3`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from corf_fast.formats import limits
from corf_fast.formats.arrays.variables import Index, LazyArray, Variables
from corf_fast.formats.errors import FileError, damaged

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_KIND = "an HDF5 or MATLAB 7.3 file"
# Deflate shrinks nothing by more than 1,032 times, so a larger array was declared and never written.
_MAX_COMPRESSION = 1100


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    with damaged(path, _KIND):
        file = h5py.File(path, "r", locking=False)
    with file:
        variables = Variables(path)
        with damaged(path, _KIND):
            _Walk(path).add(variables, "", file, ())
        yield variables


class _Walk:
    """Lists groups, and the cells and struct arrays that MATLAB stores as references, within the limits."""

    def __init__(self, path: Path) -> None:
        self._path, self._entries = path, 0

    def add(
        self, variables: Variables, name: str, node: h5py.HLObject, above: tuple[h5py.HLObject, ...]
    ) -> None:
        self._entries += 1
        limits.check_entries(self._path, self._entries, len(above))
        if node in above:
            variables.unread[name] = "a link to a group that holds it"
        elif isinstance(node, h5py.Group):
            limits.check_entries(self._path, self._entries + len(node))
            for key in node:
                inner = f"{name}.{key}" if name else str(key)
                # A soft link is only another name, and may lead through an external one.
                if not isinstance(node.get(key, getlink=True), h5py.HardLink):
                    variables.unread[inner] = "a link, which is not followed"
                elif key not in ("#refs#", "#subsystem#"):
                    self.add(variables, inner, node[key], (*above, node))
        elif not isinstance(node, h5py.Dataset) or node.shape is None or node.attrs.get("MATLAB_empty"):
            variables.unread[name] = "empty"
        elif node.external or node.is_virtual:
            variables.unread[name] = "stored in another file, which is not followed"
        elif node.attrs.get("MATLAB_class") in (b"char", b"logical", "char", "logical"):
            variables.unread[name] = "not numbers"
        elif h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            limits.check_entries(self._path, self._entries + node.size)
            items = [Variables(self._path) for _ in range(node.size)]
            for item, reference in zip(items, np.ravel(node[()]), strict=True):
                self.add(item, name, node.file[reference], (*above, node))
            variables.add_stacked(name, items)
        elif (array := self._array(name, node)) is None:
            variables.unread[name] = "not numbers"
        else:  # MATLAB writes its axes in reverse.
            variables.arrays[name] = array.transposed() if "MATLAB_class" in node.attrs else array

    def _array(self, name: str, dataset: h5py.Dataset) -> LazyArray | None:
        fields = {field.lower(): field for field in dataset.dtype.names or ()}
        parts = next(([fields[key] for key in pair] for pair in _COMPLEX_FIELDS if {*pair} == {*fields}), [])
        if any(
            kind.kind not in "iufc" for kind in [dataset.dtype[part] for part in parts] or [dataset.dtype]
        ):
            return None
        size, path = math.prod(dataset.shape) * dataset.dtype.itemsize, self._path
        dtype = np.result_type(np.complex64, dataset.dtype[0]) if parts else dataset.dtype

        def read(index: Index) -> np.ndarray:
            limits.check_unpacked(path, math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
            if size > max(limits.MAX_ARRAY_BYTES, _MAX_COMPRESSION * path.stat().st_size):
                raise FileError(f"{path}: {name} declares {size:,} bytes, far more than the file can hold")
            with damaged(path, f"{_KIND} whose compression h5py reads" if dataset.compression else _KIND):
                values = dataset[index]
            return values[parts[0]].astype(dtype) + 1j * values[parts[1]] if parts else values

        return LazyArray(dataset.shape, dtype, read)
