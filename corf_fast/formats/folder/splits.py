"""Index files: the numbers of the pictures in one split."""

import re
from pathlib import Path

from corf_fast.formats import limits
from corf_fast.formats.text.decoding import read_text
from corf_fast.formats.text.tables import parse_table

_TOKEN = re.compile(r"""[^\s,;|"'\[\]]+""")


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
