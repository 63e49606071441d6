"""Index files: the numbers of the pictures in each split."""

import re
from pathlib import Path

import torch
from torch import Tensor

from corf_fast.formats import limits
from corf_fast.formats.folder.pictures import Pictures
from corf_fast.formats.text.decoding import read_text
from corf_fast.formats.text.tables import parse_table
from corf_fast.scene import SPLITS

_TOKEN = re.compile(r"""[^\s,;|"'\[\]]+""")


def read_splits(
    files: dict[str, Path], pictures: Pictures, notes: list[str]
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows of the references, the validation and the test, from those of their files that exist."""
    listed = {split: read_index(path, pictures.prefix) for split, path in files.items()}
    if listed.get("reference") == {}:
        raise ValueError(f"{files['reference']} is empty; list the references in it, or remove it")
    row_of = {number: row for row, number in enumerate(pictures.paths)}
    numbers = {number for lines in listed.values() for number in lines}
    if 0 in numbers and 0 not in row_of and max(numbers) < len(row_of):
        notes.append(
            f"The index files count from 0 and the pictures from {min(row_of)}, so 0 is the first picture."
        )
        row_of = {row: row for row in row_of.values()}
    listed_in: dict[int, Path] = {}
    for split, lines in listed.items():
        for number, line in lines.items():
            where = f"{files[split]}, line {line}"
            if number not in row_of:
                raise ValueError(f"{where}: there is no picture {number}")
            if listed_in.setdefault(number, files[split]) != files[split]:
                raise ValueError(f"{where}: picture {number} is also in {listed_in[number].name}")
    splits = {split: [row_of[number] for number in lines] for split, lines in listed.items()}
    rest = [row for number, row in row_of.items() if number not in listed_in]
    splits.setdefault("test" if "reference" in splits else "reference", rest)
    reference, validation, test = (torch.tensor(splits.get(split, [])).long() for split in SPLITS)
    return reference, validation, test


def read_index(path: Path, prefix: str = "") -> dict[int, int]:
    """The pictures' numbers in the file's order, each with its line.

    An entry is a number, padded or not, or a file's name, which begins with `prefix`.
    """
    name = re.compile(rf"(?:.*[/\\])?(?:{re.escape(prefix)})?([0-9]+)(?:\.png)", re.IGNORECASE)
    stem = re.compile(rf"{re.escape(prefix)}([0-9]+)", re.IGNORECASE)

    def bare_number(token: re.Match[str]) -> str:
        match = name.fullmatch(token[0]) or stem.fullmatch(token[0])
        return match[1] if match else token[0]

    text = _TOKEN.sub(bare_number, read_text(path, limits.MAX_TABLE_BYTES)).replace("[", "").replace("]", "")
    if not any(line.strip() and not line.lstrip().startswith("#") for line in text.split("\n")):
        return {}
    table = parse_table(path, text)
    columns = list(table.numeric)
    if len(table.rows) > 1 and len(columns) > 1:
        if len(columns) > 2 or not table.counts_rows(columns[0]):
            raise table.error(table.rows[0][0], f"{len(columns)} columns of numbers; list one picture a line")
        columns = columns[1:]

    lines: dict[int, int] = {}
    for (line, _), values in zip(table.rows, table.numbers(columns).tolist(), strict=True):
        for value in values:
            if isinstance(value, complex) or value < 0 or not value.is_integer():
                raise table.error(line, f"{value:g} is not the number of a picture")
            if int(value) in lines:
                raise table.error(line, f"picture {int(value)} is already listed on line {lines[int(value)]}")
            lines[int(value)] = line
    return lines
