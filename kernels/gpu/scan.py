"""From a series to amplitudes and variances in every cell: in float32, and again in float64 where needed."""

import triton
import triton.language as tl

from corf_fast.kernels.gpu.basis import (
    POWER_NOISE,
    SPREAD_NOISE,
    SPREAD_PEAK,
    TABLE_NOISE,
    cell_harmonics,
    constant,
)
from corf_fast.kernels.gpu.buffers import RUNS, Harmonics, load_level, load_series
from corf_fast.kernels.gpu.folding import image_cell, load_gain, to_images
from corf_fast.kernels.gpu.launch import product, program_x
from corf_fast.kernels.gpu.repair import INFINITY, least_trusted, notes_at, repairs_at, verdict
from corf_fast.kernels.job import NULL_FLOOR

_NULL_FLOOR = tl.constexpr(NULL_FLOOR)


@triton.jit
def _evaluate(
    at: tl.tuple, n: tl.tuple, row: tl.tensor, live: tl.tensor, slots: tl.tensor, cell: tl.tensor,
    begin: tl.tensor, end: tl.tensor, REAL: tl.constexpr,
) -> Harmonics:  # fmt: skip
    """The tiles from `begin` to `end` of some rows' series, in the four images [rows, cells] of some cells."""
    a = tl.zeros((row.shape[0], cell.shape[1]), REAL)
    b, c, d = a, a, a
    for tile in range(begin, end):
        series, f = load_series(at, n, row, live, slots, tile, REAL), cell_harmonics(at, n, tile, cell, REAL)
        a, b = product(series[0], f[0], a), product(series[1], f[1], b)
        c, d = product(series[2], f[2], c), product(series[3], f[3], d)
    return to_images((a, b, c, d))


@triton.jit
def _draw(
    at: tl.tuple, n: tl.tuple, row: tl.tensor, live: tl.tensor, slots: tl.tensor, cell: tl.tensor,
    limits: tl.tuple, offset: tl.tensor, REAL: tl.constexpr, SPREAD: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Store one tile of amplitudes and variances. Returns each row's least and greatest, and any doubt.

    Values of the power and the spread up to their `limits` are in doubt in float32, and are 0 in float64, where
    only NaN is in doubt.
    """
    IO: tl.constexpr = at.spectrum.dtype.element_ty
    powers = _evaluate(at, n, row, live, slots, cell, 0, n.power_tiles, REAL)
    if SPREAD:
        spreads = _evaluate(at, n, row, live, slots, cell, n.power_tiles, n.tiles, REAL)
    low, high = tl.full(powers[0].shape, INFINITY, IO), tl.full(powers[0].shape, -INFINITY, IO)
    sound = tl.full(powers[0].shape, True, tl.int1)
    for image in tl.static_range(4):
        if image < n.images:
            place, inside = image_cell(n, cell, image)
            power, gain = powers[image], load_gain(at, n, place, inside, REAL)
            if tl.float64 == REAL:
                power = tl.where(power <= limits[0], 0.0, power) + 0 * limits[0]
                sound &= power == power
                amplitude = (tl.sqrt(power * gain) - offset).to(IO)
            else:
                sound &= (power > limits[0]) | ~inside
                amplitude = tl.sqrt(power * gain)
            tl.store(at.spectrum + row * n.cell_count + place, amplitude, live & inside)
            low = tl.where(inside, tl.minimum(low, amplitude), low)
            high = tl.where(inside, tl.maximum(high, amplitude), high)
            if SPREAD:
                if n.tiles > n.power_tiles:
                    spread = spreads[image]
                    if tl.float64 == REAL:
                        spread = tl.where((spread <= limits[1]) | (power == 0), 0.0, spread)
                        power = tl.where(power == 0, 1.0, power)
                    else:
                        sound &= (spread > limits[1]) | ~inside
                    variance = spread * (0.25 * gain) / power
                    tl.store(at.variance + row * n.cell_count + place, variance, live & inside)
    return tl.min(low, 1)[:, None], tl.max(high, 1)[:, None], tl.min(sound.to(tl.int32), 1)[:, None] == 0


@triton.jit
def scan(
    first: tl.tensor, at: tl.tuple, n: tl.tuple, ROWS: tl.constexpr, CELLS: tl.constexpr, SPREAD: tl.constexpr
) -> None:
    """A program draws one run of scanned cells for one tile of rows in float32, and writes its notes."""
    row, run = program_x(first) * ROWS + tl.arange(0, ROWS)[:, None], tl.program_id(1)
    live = row < n.batch
    level = load_level(at, n, row, live, n.total_slots, 0, tl.float32)
    noise = level * constant(at, tl.where((n.count == 0) & (n.table_span != 0), TABLE_NOISE, POWER_NOISE))
    least_power = least_trusted(n, level, noise, False)
    least_spread = least_power
    if SPREAD:
        level = load_level(at, n, row, live, n.total_slots, n.power_tiles, tl.float32)
        least_spread = least_trusted(n, level, level * constant(at, SPREAD_NOISE), True)

    low, high = tl.full((ROWS, 1), INFINITY, tl.float32), tl.zeros((ROWS, 1), tl.float32)
    for step in range(n.run_span):
        cell = (run * n.run_span + step) * CELLS + tl.arange(0, CELLS)[None, :]
        limits = least_power, least_spread
        least, most, doubt = _draw(at, n, row, live, n.total_slots, cell, limits, 0.0, tl.float32, SPREAD)
        low, high, noise = tl.minimum(low, least), tl.maximum(high, most), tl.where(doubt, INFINITY, noise)
    notes = notes_at(at, n, row) + run
    tl.store(notes, low, live)
    tl.store(notes + n.runs, high, live)
    tl.store(notes + 2 * n.runs, noise, live)


@triton.jit
def scan_exactly(first: tl.tensor, at: tl.tuple, n: tl.tuple, CELLS: tl.constexpr) -> None:
    """The programs of a row take turns at the runs that need float64, and one writes the row's summary."""
    IO: tl.constexpr = at.spectrum.dtype.element_ty
    row, run = program_x(first) + tl.zeros((1, 1), tl.int64), tl.arange(0, RUNS)[None, :]
    live, repairs = row >= 0, repairs_at(at, n, row)
    if tl.float64 == IO:
        redo, offset = run < n.runs, tl.zeros((1, 1), IO)
        lows, highs = tl.full((1, RUNS), INFINITY, IO), tl.full((1, RUNS), -INFINITY, IO)
    else:
        redo, lows, highs, offset = verdict(at, n, row, live)
    left = tl.sum(redo.to(tl.int32))
    if tl.program_id(1) == 0:
        kept = (run < n.runs) & ~redo
        tl.store(repairs, tl.min(tl.where(kept, lows, INFINITY), 1)[:, None])
        tl.store(repairs + 1, tl.max(tl.where(kept, highs, -INFINITY), 1)[:, None])
        tl.store(repairs + 2, left)
        tl.store(repairs + 3, offset)
    if left <= tl.program_id(1):
        return

    floor = load_level(at, n, row, live, n.slots, 0, tl.float64) * n.size * _NULL_FLOOR
    spread_floor = floor
    if n.tiles > n.power_tiles:
        level = load_level(at, n, row, live, n.slots, n.power_tiles, tl.float64)
        spread_floor = level * constant(at, SPREAD_PEAK) * _NULL_FLOOR
    ranks = tl.cumsum(redo.to(tl.int32), 1) - 1
    for rank in range(tl.program_id(1), left, tl.num_programs(1)):
        chosen = tl.sum(tl.where(redo & (ranks == rank), run, 0))
        low, high = tl.full((1, 1), INFINITY, IO), tl.full((1, 1), -INFINITY, IO)
        start = chosen * n.run_span * CELLS
        for begin in range(start, tl.minimum(start + n.run_span * CELLS, n.scanned), CELLS):
            cell, limits = begin + tl.arange(0, CELLS)[None, :], (floor, spread_floor)
            least, most, bad = _draw(at, n, row, live, n.slots, cell, limits, offset, tl.float64, True)
            low, high = tl.minimum(low, least), tl.where(bad, INFINITY, tl.maximum(high, most))
        tl.store(repairs + 4 + 2 * rank, low)
        tl.store(repairs + 5 + 2 * rank, high)
