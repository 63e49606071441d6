"""Mean scores by system, and the tables that every study makes of them."""

from collections.abc import Iterable, Mapping
from statistics import fmean, stdev
from typing import TypeVar

from corf_fast.training.evaluation.report import Table

PSNR, SSIM, NMSE, ANGLE, BEAM_LOSS = "PSNR (dB)", "SSIM", "NMSE", "Angle (°)", "Beam loss (dB)"
FIT, ANSWER, SPREAD = "Fit (core-s)", "Answer (core-ms)", "PSNR s.d. over rooms"
SCORES = {"psnr": PSNR, "ssim": SSIM, "nmse": NMSE, "angle": ANGLE, "beam_loss": BEAM_LOSS}
DECIMALS = {PSNR: 2, SSIM: 3, NMSE: 3, ANGLE: 1, BEAM_LOSS: 2, SPREAD: 2, FIT: 2, ANSWER: 3}
# How well a field knows its own errors. The first three are a PSNR in dB, less the one that it obtained: its
# report's, -10 log10 of its mean uncertainty, and the mean of -10 log10 of each query's uncertainty.
EXPECTED = "Expected less obtained"
IMPLIED, IMPLIED_EACH = "Implied by mean uncertainty", "Implied query by query"
RANKING, WITHIN_ONE, WITHIN_TWO = "Spearman, NMSE", "Within 1σ", "Within 2σ"
FORESIGHT = (EXPECTED, IMPLIED, IMPLIED_EACH, RANKING, WITHIN_ONE, WITHIN_TWO)

# System -> figure's name -> its value.
Figures = dict[str, dict[str, float]]
_Value = TypeVar("_Value")


def by_name(results: Iterable[Mapping[str, _Value]]) -> dict[str, list[_Value]]:
    """Gather the rooms' results under each name."""
    gathered: dict[str, list[_Value]] = {}
    for result in results:
        for name, value in result.items():
            gathered.setdefault(name, []).append(value)
    return gathered


def averaged(rooms: Iterable[Figures]) -> Figures:
    """The mean over rooms, each counting once whatever its number of queries."""
    return {
        name: {column: fmean(values) for column, values in by_name(rows).items()}
        for name, rows in by_name(rooms).items()
    }


def only(figures: Figures, columns: Iterable[str]) -> Figures:
    """These columns, where a row has them."""
    return {name: {c: row[c] for c in columns if c in row} for name, row in figures.items()}


def score_table(title: str, rooms: Iterable[Figures]) -> Table:
    """The five scores and the two times, averaged over the rooms, and how far the rooms' PSNR spreads."""
    rooms = list(rooms)
    means = averaged(rooms)
    for name, rows in by_name(rooms).items():
        if len(rows) > 1:
            means[name][SPREAD] = stdev(row[PSNR] for row in rows)
    return Table(title, only(means, DECIMALS), DECIMALS, "bars")


def psnr_table(title: str, results: Mapping[str, Figures]) -> Table:
    """A row for each result, such as a room, and a column for each system."""
    rows = {key: {name: row[PSNR] for name, row in figures.items()} for key, figures in results.items()}
    return Table(title, rows)


def sweep_tables(across: str, results: Mapping[str, Figures]) -> list[Table]:
    """A table for each score, with a row for each system and a column for each result."""
    return [
        Table(
            f"{score} by {across}",
            {
                name: {key: figures[name][score] for key, figures in results.items() if name in figures}
                for name in by_name(results.values())
            },
            DECIMALS[score],
            "lines" if score == PSNR else None,
        )
        for score in SCORES.values()
    ]
