"""Per-element samples as a lab has them: phases or I/Q, in a table or an array file."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from corf_fast.formats.arrays import is_array_file, read_arrays
from corf_fast.formats.positions import (
    Positions,
    array_positions,
    named_axes,
    positions_variable,
    table_positions,
)
from corf_fast.formats.text.cells import words
from corf_fast.formats.text.tables import Table, read_table

KINDS = ("auto", "radians", "degrees", "iq", "iq-blocks")
SIGNS = ("auto", "minus", "plus")
_REAL_WORDS, _IMAGINARY_WORDS = {"i", "re", "real"}, {"q", "im", "imag", "imaginary"}
_UNIT_WORDS = {"radians": {"rad", "radians"}, "degrees": {"deg", "degrees", "°"}}
_MAGNITUDE_WORDS = {"amp", "amplitude", "mag", "magnitude", "rssi", "rss", "power"}


@dataclass(frozen=True)
class Samples:
    """A file's samples, not yet interpreted.

    Attributes:
        unit: "radians" or "degrees" where the file's names say so.
        positions: the positions that the same file holds.
        labels: each row's number in an index column, if the table has one.
    """

    values: np.ndarray
    unit: str | None = None
    positions: Positions | None = None
    labels: list[int] | None = None


def read_samples(path: Path, elements: int, variable: str | None) -> Samples:
    """Read the samples of an array of `elements` elements."""
    if is_array_file(path):
        return _from_arrays(path, elements, variable)
    if variable is not None:
        raise ValueError(f"{path} is a table, which has no variable {variable!r}")
    return _from_table(read_table(path), elements)


def _stated_unit(names: list[str]) -> str | None:
    found = {word for name in names for word in words(name)}
    return next((unit for unit, spellings in _UNIT_WORDS.items() if found & spellings), None)


def _from_arrays(path: Path, elements: int, variable: str | None) -> Samples:
    arrays = read_arrays(path)
    listing = ", ".join(f"{name} {list(array.shape)}".strip() for name, array in list(arrays.items())[:10])
    name = positions_variable(arrays)
    positions = None if name is None else array_positions(path, arrays.pop(name))
    if variable is None:
        names = [
            n for n, array in arrays.items() if len(arrays) == 1 or {elements, 2 * elements} & {*array.shape}
        ]
        real, imaginary = (
            [n for n in names if {*words(n)} & part] for part in (_REAL_WORDS, _IMAGINARY_WORDS)
        )
        if len(real) == len(imaginary) == 1 and arrays[real[0]].shape == arrays[imaginary[0]].shape:
            return Samples(arrays[real[0]] + 1j * arrays[imaginary[0]], None, positions)
        if len(names) != 1:
            raise ValueError(
                f"{path} holds {listing}; name the variable with the {elements} elements' samples"
            )
        variable = names[0]
    if variable not in arrays:
        raise ValueError(f"{path} has no variable {variable!r}; it holds {listing}")
    return Samples(arrays[variable], _stated_unit([variable]), positions)


def _from_table(table: Table, elements: int) -> Samples:
    axes = named_axes(table) or []
    positions = table_positions(table, axes) if axes else None
    columns = [column for column in table.numeric if column not in axes]
    index = table.named_index()
    if table.header is not None:
        # Samples are named with their element's number; time stamps, signal levels and the like are not.
        numbered = [c for c in columns if _element_number(table.header[c]) is not None]
        phases = [c for c in numbered if not _MAGNITUDE_WORDS & {*words(table.header[c])}]
        columns = phases if len(phases) in (elements, 2 * elements) else columns
    if len(columns) - 1 in (elements, 2 * elements) and len(columns) not in (elements, 2 * elements):
        index = columns[0] if index is None and table.counts_rows(columns[0]) else index
        columns = [column for column in columns if column != index]
    if len(columns) not in (elements, 2 * elements):
        raise table.error(
            table.rows[0][0],
            f"{len(columns)} columns of samples, but an array of {elements} elements needs {elements} "
            f"(phases or complex numbers) or {2 * elements} (I and Q). Name any other columns in a header, "
            "and give each sample's column its element's number",
        )
    labels = None if index is None or index in columns else table.labels(index)
    if table.header is None:
        return Samples(table.numbers(columns), None, positions, labels)

    names = {column: table.header[column] for column in columns}
    real, imaginary = (
        _by_element({c: name for c, name in names.items() if {*words(name)} & part})
        for part in (_REAL_WORDS, _IMAGINARY_WORDS)
    )
    if len(real) == len(imaginary) == elements:
        parts = table.numbers(real + imaginary)
        return Samples(parts[:, :elements] + 1j * parts[:, elements:], None, positions, labels)
    return Samples(table.numbers(_by_element(names)), _stated_unit(list(names.values())), positions, labels)


def _element_number(name: str) -> int | None:
    numbers = re.findall(r"[0-9]{1,9}", name)
    return int(numbers[-1]) if numbers and "unnamed" not in name.lower() else None


def _by_element(names: dict[int, str]) -> list[int]:
    """The columns in the order of the numbers in their names, if each has its own."""
    numbers = {column: _element_number(name) for column, name in names.items()}
    if len({*numbers.values()} - {None}) < len(names):
        return list(names)
    return sorted(names, key=lambda column: numbers[column] or 0)


def to_channels(
    samples: Samples, elements: int, kind: str, count: int | None, notes: list[str]
) -> np.ndarray:
    """Interpret the samples as complex [rows, snapshots, N]. `count` is the number of positions, if known."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    if samples.values.dtype.kind not in "iufc":
        raise TypeError(f"the samples must be numbers, not {samples.values.dtype}")
    values = np.atleast_2d(samples.values)
    if not values.size:
        raise ValueError("there are no samples")
    if values.shape.count(elements) > 1:
        notes.append(
            f"The samples have shape {list(values.shape)}; the last {elements} is taken for the elements."
        )
    if np.iscomplexobj(values):
        if kind in _UNIT_WORDS:
            raise ValueError(f"the samples are complex, so they cannot be phases in {kind}")
        channels = _arrange(values, elements, count)
    elif kind.startswith("iq") or (
        kind == "auto" and elements not in values.shape[1:] and _is_wide(values, elements)
    ):
        channels = _pair_iq(values, elements, kind, count)
    elif kind == "auto" and values.ndim > 2 and values.shape[-2:] == (elements, 2) and elements != 2:
        raise ValueError(
            "a last axis of 2 may be I and Q, or two snapshots; state the kind: iq, radians or degrees"
        )
    else:
        phases = _arrange(values, elements, count).astype(np.float64)
        _check_finite(phases)
        unit = _phase_unit(phases, samples.unit if kind == "auto" else kind, notes)
        channels = np.exp(1j * (np.deg2rad(phases) if unit == "degrees" else phases))
    _check_finite(channels)
    return channels


def _is_wide(values: np.ndarray, elements: int) -> bool:
    return values.shape[-1] == 2 * elements and len(values) != elements


def _check_finite(values: np.ndarray) -> None:
    bad = np.flatnonzero(~np.isfinite(values).all((1, 2)))
    if len(bad):
        raise ValueError(f"row {bad[0] + 1} of the samples is NaN or infinite")


def _pair_iq(values: np.ndarray, elements: int, kind: str, count: int | None) -> np.ndarray:
    if kind == "auto":
        raise ValueError(
            f"{2 * elements} numbers a row look like I and Q; state their order with the kind: "
            "iq for I0 Q0 I1 Q1 ..., iq-blocks for I0 I1 ... Q0 Q1 ..."
        )
    if values.ndim > 2 and values.shape[-1] == 2 and elements in values.shape[:-1]:
        return _arrange(values[..., 0] + 1j * values[..., 1], elements, count)
    wide = _arrange(values, 2 * elements, count)
    real, imaginary = (wide[..., ::2], wide[..., 1::2]) if kind == "iq" else np.split(wide, 2, axis=-1)
    return real + 1j * imaginary


def _arrange(values: np.ndarray, width: int, count: int | None) -> np.ndarray:
    """To [rows, snapshots, width]. MATLAB users often keep the axes the other way round."""
    axes = [axis for axis, size in enumerate(values.shape) if size == width]
    if values.ndim > 3 or not axes:
        raise ValueError(
            f"the samples have shape {list(values.shape)}, but this array needs [positions, {width}] "
            f"or [positions, snapshots, {width}]"
        )
    values = np.moveaxis(values, axes[-1], -1)
    if values.ndim == 2:
        return values[:, None]
    return values.swapaxes(0, 1) if len(values) != count and values.shape[1] == count else values


def _phase_unit(phases: np.ndarray, stated: str | None, notes: list[str]) -> str:
    low, high = phases.min(), phases.max()
    span = f"The phases run from {low:.4g} to {high:.4g}"
    fits_radians = max(-low, high) <= 2 * np.pi + 0.02
    # Unwrapped radians can be as large as degrees, but do not stop just short of both ends of a turn.
    fits_degrees = any(
        a <= low < a + 30 and b - 30 < high <= b for a, b in ((-180, 180), (0, 360), (-360, 0))
    )
    guess = "radians" if fits_radians else "degrees" if fits_degrees else None
    if stated is not None:
        if guess not in (None, stated):
            notes.append(f"{span}, which looks like {guess}, but they are read as {stated}, as stated.")
        return stated
    if guess is None:
        raise ValueError(f"{span.lower()}, which may be radians or degrees; state the kind")
    notes.append(f"{span} and are read as {guess}.")
    return guess
