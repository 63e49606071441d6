"""The table that ends a benchmark run: ratios to the baselines, and shares of this machine's limits."""

import itertools
import statistics
import time
import timeit
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from corf_fast.kernels import backends


@dataclass(frozen=True)
class Entry:
    work: str
    contender: str
    seconds: float
    on_gpu: bool
    targets: dict[str, float] = field(default_factory=dict)
    flops: float = 0
    traffic: float = 0
    ours_meanwhile: float = 0
    """For a baseline, our seconds in the turns between its own."""


def take_turns(*functions: Callable[[], object], turn_s: float = 0.1, total_s: float = 3) -> list[float]:
    """The median seconds of each function, called over and over in turns of `turn_s`, twice at least."""
    times: list[list[float]] = [[] for _ in functions]
    start, rounds = time.perf_counter(), 0
    while (rounds := rounds + 1) <= 2 or time.perf_counter() - start < total_s:
        for function, own in zip(functions, times, strict=True):
            marks = [time.perf_counter()]
            while marks[-1] - marks[0] < turn_s:
                function()
                marks.append(time.perf_counter())
            calls = [end - begin for begin, end in itertools.pairwise(marks)]
            own += calls[1:] or calls  # The first call finds the other's data in the caches.
    return [statistics.median(own) for own in times]


def _best_time(function: Callable[[], object]) -> float:
    return min(timeit.repeat(function, number=1, repeat=30))


def measure_limits() -> tuple[float, float]:
    """Float32 operations a second in a large matrix product, and bytes a second written to 8 MB."""
    matrix, product, block = torch.rand(1024, 1024), torch.empty(1024, 1024), torch.empty(1 << 21)
    arithmetic = 2 * 1024**3 / _best_time(lambda: torch.mm(matrix, matrix, out=product))
    return arithmetic, block.nbytes / _best_time(lambda: block.fill_(1))


def _rows(ours: Entry, rivals: list[Entry], limits: tuple[float, float]) -> list[list[str]]:
    def our_cells(seconds: float) -> list[str]:
        shares = [
            f"{need / limit / seconds:.0%}" if need and not ours.on_gpu else ""
            for need, limit in zip((ours.flops, ours.traffic), limits, strict=True)
        ]
        return [ours.work, f"{seconds * 1e6:,.1f}", *shares]

    best: dict[str, Entry] = {}
    for rival in sorted(rivals, key=lambda entry: entry.seconds / entry.ours_meanwhile):
        best.setdefault(rival.contender.partition(",")[0], rival)
    rows = []
    for family, rival in best.items():
        ratio, target = rival.seconds / rival.ours_meanwhile, ours.targets.get(family)
        verdict = "" if target is None else f"{target:,.4g}x {'met' if ratio >= target else 'MISSED'}"
        theirs = [rival.contender, f"{rival.seconds * 1e6:,.1f}", f"{ratio:,.2f}x", verdict]
        rows.append(our_cells(rival.ours_meanwhile) + theirs)
    return rows or [our_cells(ours.seconds) + [""] * 4]


def format_table(entries: list[Entry], measured_limits: list[tuple[float, float]]) -> str:
    """The limits are the best of those measured in the course of the run."""
    arithmetic, memory = zip(*measured_limits, strict=True)
    limits = max(arithmetic), max(memory)
    table = [["work", "ours, µs", "arithmetic", "memory", "best baseline", "µs", "ratio", "target"]]
    for ours in (entry for entry in entries if entry.contender == "ours"):
        table += _rows(
            ours, [entry for entry in entries if entry.work == ours.work and entry.ours_meanwhile], limits
        )
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<>>><>><", widths, strict=True))
        for row in table
    ]
    return "\n".join(
        [
            *(line.rstrip() for line in lines),
            "",
            f"Medians for one spectrum or fit, timed in turns. torch {torch.__version__}, "
            f"{torch.get_num_threads()} threads, {backends.load('cpu').instruction_set()} kernels.",
            f"Arithmetic and memory are shares of the CPU's best measured rates. A matrix product ran at "
            f"{min(arithmetic) / 1e9:.0f} to {limits[0] / 1e9:.0f} GFLOP/s, "
            f"and a fill at {min(memory) / 1e9:.0f} to {limits[1] / 1e9:.0f} GB/s.",
        ]
    )
