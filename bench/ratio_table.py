"""The table that ends a benchmark run: ratios to the baselines, and shares of this machine's limits."""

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


def _best_time(function: Callable[[], object]) -> float:
    return min(timeit.repeat(function, number=1, repeat=30))


def measure_limits() -> tuple[float, float]:
    """Float32 operations a second in a large matrix product, and bytes a second written to 8 MB."""
    matrix, product, block = torch.rand(1024, 1024), torch.empty(1024, 1024), torch.empty(1 << 21)
    arithmetic = 2 * 1024**3 / _best_time(lambda: torch.mm(matrix, matrix, out=product))
    return arithmetic, block.nbytes / _best_time(lambda: block.fill_(1))


def _rows(ours: Entry, rivals: list[Entry], limits: tuple[float, float]) -> list[list[str]]:
    shares = [
        f"{need / limit / ours.seconds:.0%}" if need and not ours.on_gpu else ""
        for need, limit in zip((ours.flops, ours.traffic), limits, strict=True)
    ]
    best: dict[str, Entry] = {}
    for rival in sorted(rivals, key=lambda entry: entry.seconds):
        best.setdefault(rival.contender.partition(",")[0], rival)
    rows = []
    for family, rival in best.items():
        ratio, target = rival.seconds / ours.seconds, ours.targets.get(family)
        verdict = "" if target is None else f"{target:,g}x {'met' if ratio >= target else 'MISSED'}"
        rows.append(
            ["", "", "", "", rival.contender, f"{rival.seconds * 1e6:,.1f}", f"{ratio:,.2f}x", verdict]
        )
    rows = rows or [[""] * 8]
    rows[0][:4] = [ours.work, f"{ours.seconds * 1e6:,.1f}", *shares]
    return rows


def format_table(entries: list[Entry]) -> str:
    limits = measure_limits()
    table = [["work", "ours, µs", "arithmetic", "memory", "best baseline", "µs", "ratio", "target"]]
    for ours in (entry for entry in entries if entry.contender == "ours"):
        table += _rows(
            ours, [entry for entry in entries if entry.work == ours.work and entry is not ours], limits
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
            f"Medians for one spectrum or fit. torch {torch.__version__}, {torch.get_num_threads()} threads, "
            f"{backends.load('cpu').instruction_set()} kernels.",
            f"Arithmetic and memory are shares of the CPU's measured limits: {limits[0] / 1e9:.0f} GFLOP/s "
            f"in a matrix product, {limits[1] / 1e9:.1f} GB/s in a fill.",
        ]
    )
