"""A study's result, and its three files: JSON, a Markdown table and a plot."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from corf_fast import atomic

VERSION = 1
SUFFIXES = (".json", ".md", ".png")


@dataclass(frozen=True)
class Table:
    """Figures by row and column. A row may lack columns that do not apply to it.

    Attributes:
        decimals: for every column, or for each by name.
        chart: "bars" draws a panel for each column, "lines" a line across the columns for each row.
    """

    title: str
    rows: Mapping[str, Mapping[str, float]]
    decimals: int | Mapping[str, int] = 2
    chart: Literal["bars", "lines"] | None = None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows.values() for column in row))

    def cell(self, row: str, column: str) -> str:
        if column not in self.rows[row]:
            return ""
        decimals = self.decimals if isinstance(self.decimals, int) else self.decimals[column]
        return f"{self.rows[row][column]:z.{decimals}f}"

    def markdown(self) -> str:
        lines = [
            ["", *self.columns],
            *([row, *(self.cell(row, c) for c in self.columns)] for row in self.rows),
        ]
        first, *widths = (max(3, *map(len, column)) for column in zip(*lines, strict=True))
        lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
        padded = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in lines)
        return f"**{self.title}**\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in padded)


@dataclass(frozen=True)
class Report:
    """What one study found. `runs` names the models behind it, and `details` goes to the JSON alone."""

    runs: Sequence[str]
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    details: Mapping[str, Any] = field(default_factory=dict)

    def markdown(self) -> str:
        notes = " ".join([f"Models: {', '.join(self.runs)}.", *self.notes])
        return "\n".join([*(table.markdown() for table in self.tables), f"{notes}\n"])

    def write(self, stem: Path, settings: Mapping[str, Any], *, overwrite: bool = False) -> None:
        """Write `stem` with each of `SUFFIXES`."""
        from corf_fast.training.evaluation.charts import draw_tables

        record = {
            "format_version": VERSION,
            "study": stem.name,
            "settings": settings,
            "models": self.runs,
            "tables": {table.title: table.rows for table in self.tables},
            "notes": self.notes,
            **self.details,
        }
        data, text, picture = map(stem.with_suffix, SUFFIXES)
        atomic.write_bytes(data, f"{json.dumps(_finite(record), indent=1)}\n".encode(), overwrite=overwrite)
        atomic.write_bytes(text, self.markdown().encode(), overwrite=overwrite)
        with atomic.new_file(picture, overwrite=overwrite) as staged:
            draw_tables(self.tables).savefig(staged, dpi=90)


def _finite(value: Any) -> Any:
    """The same, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
