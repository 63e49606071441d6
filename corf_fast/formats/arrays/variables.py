"""An array that stays in its file until a part of it is asked for, and a file's list of them."""

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from corf_fast.formats import limits
from corf_fast.formats.errors import FileError

Index = tuple[slice, ...]
# 16 MB as complex128: enough to hide the cost of a read.
_BLOCK_VALUES = 2**20


@dataclass(frozen=True)
class LazyArray:
    """Real or complex numbers.

    Attributes:
        read: from a slice of each axis to those values.
        column_major: whether the first axis is the fastest in the file.
        segments: how a recording marks parts of its first axis, each as [parts, 2] starts and stops.
        frequency: the carrier in hertz, where the file states it.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    column_major: bool = False
    segments: dict[str, np.ndarray] | None = None
    frequency: float | None = None

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """An array that is already in memory, or mapped."""
        return cls(values.shape, values.dtype, values.__getitem__, np.isfortran(values))

    def transposed(self) -> Self:
        """With the axes reversed."""
        return replace(
            self,
            shape=self.shape[::-1],
            read=lambda i: self.read(i[::-1]).T,
            column_major=not self.column_major,
        )

    def whole(self, path: Path) -> np.ndarray:
        """All the values, if they are within the limit for `path`."""
        limits.check_unpacked(path, math.prod(self.shape) * self.dtype.itemsize)
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))

    def blocks(self, uncut: Collection[int] = ()) -> list[Index]:
        """Slices that cover every value once, in blocks of bounded size with `uncut` axes whole."""
        steps, axes = list(self.shape), range(len(self.shape))
        for axis in reversed(axes) if self.column_major else axes:
            if axis not in uncut:
                steps[axis] = max(1, min(steps[axis], _BLOCK_VALUES * steps[axis] // math.prod(steps)))
        cuts = (
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, steps, strict=True)
        )
        return list(itertools.product(*cuts))


@dataclass
class Variables:
    """A file's arrays by name, with dots between the levels of structs and groups.

    Attributes:
        arrays: the one array of a `.npy` file or a recording has the name "".
        unread: for each entry that is passed over, what it is.
    """

    path: Path
    arrays: dict[str, LazyArray] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> LazyArray:
        dotted = name.strip("/").replace("/", ".")
        if dotted in self.arrays:
            return self.arrays[dotted]
        for other, what in self.unread.items():
            if f"{dotted}.".startswith(f"{other}."):
                raise FileError(f"{self.path}: {other} is {what}")
        raise FileError(f"{self.path} has no variable {name!r}; it holds {self.listing()}")

    def listing(self) -> str:
        """The first few names and shapes, for an error message."""
        named = [f"{name} {list(array.shape)}".strip() for name, array in self.arrays.items()]
        return ", ".join(named[:10]) + ", ..." * (len(named) > 10) + self.passed_over()

    def passed_over(self) -> str:
        """The first entry that is not read, to end an error message."""
        return next((f" ({name} is {what})" for name, what in self.unread.items()), "")

    def add_stacked(self, name: str, items: list["Variables"]) -> None:
        """Add the items of a cell or struct array, each listed under `name`, along a new first axis."""
        for key, first in (items[0].arrays if items else {}).items():
            parts = [item.arrays.get(key) for item in items]
            if alike := [part for part in parts if part and part.shape == first.shape]:
                if len(alike) == len(items):
                    self.arrays[key] = first if len(items) == 1 else _stacked(alike)
                else:
                    self.unread[key] = f"of different sizes in the items of {name}"
        self.unread |= items[0].unread if items else {}


def _stacked(parts: list[LazyArray]) -> LazyArray:
    dtype = np.result_type(*{part.dtype for part in parts})
    return LazyArray(
        (len(parts), *parts[0].shape),
        dtype,
        lambda index: np.stack([part.read(index[1:]) for part in parts[index[0]]], dtype=dtype),
    )
