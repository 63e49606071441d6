"""Find a lab's per-element samples, phases or I/Q, among a table's columns or a file's variables."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from corf_fast.formats.arrays import is_array_file, open_arrays
from corf_fast.formats.arrays.variables import LazyArray, Variables
from corf_fast.formats.positions import (
    Positions,
    array_positions,
    named_axes,
    positions_variables,
    table_positions,
)
from corf_fast.formats.text.cells import words
from corf_fast.formats.text.tables import Table, read_table

KINDS = ("auto", "radians", "degrees", "iq", "iq-blocks")
SIGNS = ("auto", "minus", "plus")
_REAL_WORDS, _IMAGINARY_WORDS = {"i", "re", "real"}, {"q", "im", "imag", "imaginary"}
_UNIT_WORDS = {"radians": {"rad", "radians"}, "degrees": {"deg", "degrees", "°"}}
_MAGNITUDE_WORDS = {"amp", "amplitude", "mag", "magnitude", "rssi", "rss", "power"}
_TIME_WORDS = {"time", "timestamp", "t", "seconds", "freq", "frequency", "snr"}


@dataclass(frozen=True)
class Samples:
    """A file's samples, not yet interpreted.

    Attributes:
        unit: "radians" or "degrees" where the file's names say so.
        positions: the positions that the same file holds.
        labels: each row's number in an index column, if the table has one.
    """

    values: LazyArray
    unit: str | None = None
    positions: Positions | None = None
    labels: list[int] | None = None


@contextmanager
def open_samples(path: Path, elements: int, variable: str | None, with_positions: bool) -> Iterator[Samples]:
    """The samples of an array of `elements` elements, and if wanted the positions beside them."""
    if is_array_file(path):
        with open_arrays(path) as variables:
            yield _from_variables(variables, elements, variable, with_positions)
    elif variable is not None:
        raise ValueError(f"{path} is a table, which has no variable {variable!r}")
    else:
        yield _from_table(read_table(path), elements)


def read_cable_phases(path: Path) -> list[float]:
    """Degrees from a table's one row, or from its one column beside any that numbers the elements."""
    table = read_table(path)
    values, columns = table.numbers(table.numeric), list(range(len(table.numeric)))
    if len(values) > 1:
        ranks = np.arange(len(values))
        counting = [
            c for c in columns if any(np.array_equal(np.sort(values[:, c]), ranks + n) for n in (0, 1))
        ]
        if len(columns := [c for c in columns if c not in counting]) != 1:
            raise ValueError(f"{path} has {len(columns)} columns of phases; give one, or one row")
        values = values[values[:, counting[0]].argsort()] if counting else values
    if np.iscomplexobj(values):
        return np.angle(values[:, columns], deg=True).ravel().tolist()
    scale = 180 / np.pi if _stated_unit(table.header or []) == "radians" else 1
    return (values[:, columns] * scale).ravel().tolist()


def _stated_unit(names: list[str]) -> str | None:
    found = {word for name in names for word in words(name)}
    return next((unit for unit, spellings in _UNIT_WORDS.items() if found & spellings), None)


def _from_variables(
    variables: Variables, elements: int, variable: str | None, with_positions: bool
) -> Samples:
    path, arrays, located = variables.path, variables.arrays, positions_variables(variables)
    if variable is None:
        names = [name for name in arrays if name not in located]
    else:  # A struct or a group stands for its fields.
        dotted = variable.strip("/").replace("/", ".")
        names = [name for name in arrays if name.startswith(f"{dotted}.") and name not in located] or [dotted]
    if len(names) > 1:
        sized = [name for name in names if {elements, 2 * elements} & {*arrays[name].shape}]
        multiples = [name for name in names if math.prod(arrays[name].shape) % elements == 0]
        names = [name for name in sized or multiples if arrays[name].dtype.kind == "c"] or sized or multiples
    real, imaginary = (
        [name for name in names if {*words(name.rpartition(".")[2])} & part]
        for part in (_REAL_WORDS, _IMAGINARY_WORDS)
    )
    if len(real) == len(imaginary) == 1 and (i := arrays[real[0]]).shape == (q := arrays[imaginary[0]]).shape:
        values = replace(i, dtype=np.dtype(complex), read=lambda index: i.read(index) + 1j * q.read(index))
    elif len(names) == 1:
        values = variables[names[0]]
    else:
        raise ValueError(
            f"{path} holds {variables.listing()}; name the variable of the samples with --variable"
        )
    beside = [name for name in located if names[0].startswith(name[: name.rfind(".") + 1])] or located
    found = with_positions and len(beside) == 1
    positions = array_positions(path, arrays[beside[0]].whole(path)) if found else None
    return Samples(values, _stated_unit(names[:1]), positions)


def _from_table(table: Table, elements: int) -> Samples:
    axes = named_axes(table) or []
    positions = table_positions(table, axes) if axes else None
    index, columns = table.named_index(), [column for column in table.numeric if column not in axes]
    if table.header is not None:
        columns = _sample_columns(table, columns, elements)
    # A column that counts more than a few rows is no element's, even if the width is right only with it.
    spare = len(columns) - 1 in (elements, 2 * elements) and len(columns) not in (elements, 2 * elements)
    if index is None and columns and (spare or len(table.rows) > 4) and table.counts_rows(columns[0]):
        index, *columns = columns
    if len(columns) not in (elements, 2 * elements):
        raise table.error(
            table.rows[0][0],
            f"{len(columns)} columns of samples{' beside the index' * (index is not None)}, but an array of "
            f"{elements} elements needs {elements} (phases or complex numbers) or {2 * elements} (I and Q). "
            "Name any other columns in a header, and give each sample's column its element's number",
        )
    labels = None if index is None or index in columns else table.labels(index)
    if table.header is None:
        return Samples(LazyArray.of(table.numbers(columns)), None, positions, labels)

    names = {column: table.header[column] for column in columns}
    real, imaginary = (_by_element(part) for part in _iq_names(names))
    if len(real) == len(imaginary) == len(columns) / 2:
        parts = table.numbers(real + imaginary)
        values, unit = parts[:, : len(real)] + 1j * parts[:, len(real) :], None
    else:
        values, unit = table.numbers(_by_element(names)), _stated_unit(list(names.values()))
    return Samples(LazyArray.of(values), unit, positions, labels)


def _sample_columns(table: Table, columns: list[int], elements: int) -> list[int]:
    """Leave out an index, a time or a level, so that none can stand in for a lost column."""
    names = {column: (table.header or [])[column] for column in columns}
    real, imaginary = ({_element_number(n): n for n in part.values()} for part in _iq_names(names))
    for own, other in ((real, imaginary), (imaginary, real)):
        if lone := [number for number in own if other and number is not None and number not in other]:
            like = re.sub(r"[0-9]+(?=\D*$)", str(lone[0]), next(iter(other.values())))
            raise ValueError(f"{table.path}: the header has {own[lone[0]]} but no {like}")
    kept = [c for c in columns if not _MAGNITUDE_WORDS & {*words(names[c])}]
    numbered = [c for c in kept if _element_number(names[c]) is not None]
    if len(numbered) in (elements, 2 * elements):
        return numbered
    return [
        c for c in kept if c in numbered or not (c == table.named_index() or _TIME_WORDS & {*words(names[c])})
    ]


def _iq_names(names: dict[int, str]) -> list[dict[int, str]]:
    """The columns that are named as real parts, and those named as imaginary ones."""
    return [
        {c: n for c, n in names.items() if {*words(n)} & part} for part in (_REAL_WORDS, _IMAGINARY_WORDS)
    ]


def _element_number(name: str) -> int | None:
    numbers = re.findall(r"[0-9]{1,9}", name)
    return int(numbers[-1]) if numbers and "unnamed" not in name.lower() else None


def _by_element(names: dict[int, str]) -> list[int]:
    """The columns in the order of the numbers in their names, if each has its own."""
    numbers = {column: _element_number(name) for column, name in names.items()}
    if len({*numbers.values()} - {None}) < len(names):
        return list(names)
    return sorted(names, key=lambda column: numbers[column] or 0)
