"""The measured figures in `data/`: one JSON file for each study, and one for the benchmarks."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from corf_fast.scoring.comparison import YARDSTICKS
from corf_fast.training.evaluation.figures import SCORES, Figures, averaged
from corf_fast.training.evaluation.systems import MODEL

DATA = Path(__file__).parent / "data"
COUNTS = ("32", "96", "644", "all")


@cache
def record(name: str) -> dict[str, Any]:
    """A whole file: how it was made, and what it found."""
    return json.loads((DATA / f"{name}.json").read_bytes())


def table(name: str, title: str = "") -> Figures:
    """The study's first table whose title begins so."""
    return next(rows for each, rows in record(name)["tables"].items() if each.startswith(title))


def sweep(name: str) -> dict[str, Figures]:
    """A study that has a table for each score, by column: the systems' scores under each condition."""
    conditions: dict[str, Figures] = {}
    for score in SCORES.values():
        for system, row in table(name, f"{score} by").items():
            for condition, value in row.items():
                conditions.setdefault(condition, {}).setdefault(system, {})[score] = value
    return conditions


def folds(name: str) -> dict[str, Figures]:
    """The mean over each fold's rooms."""
    return {fold: averaged(rooms.values()) for fold, rooms in record(name)["rooms"].items()}


def is_ours(system: str) -> bool:
    return system.startswith(MODEL)


def is_oracle(system: str) -> bool:
    return system.endswith("oracle")


def in_order(figures: Figures) -> Figures:
    """Yardsticks, oracles, other methods and then ours, each group in the study's own order."""

    def group(system: str) -> int:
        return 0 if system in YARDSTICKS else 1 if is_oracle(system) else 3 if is_ours(system) else 2

    return {system: figures[system] for system in sorted(figures, key=group)}
