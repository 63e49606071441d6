"""The gradient that reaches a normalised spectrum's minimum and maximum.

It goes to one cell each, so it matters which. Of the cells that float32 cannot tell apart, float64 picks the
winner, and cells that still tie share it.
"""

import triton
import triton.language as tl

from corf_fast.kernels.gpu.basis import cell_harmonics
from corf_fast.kernels.gpu.buffers import (
    RUNS,
    SERIES,
    TERMS,
    TILE,
    Harmonics,
    is_exact,
    load_scaling,
    series_at,
    state_at,
)
from corf_fast.kernels.gpu.folding import image_cell, load_gain, to_images
from corf_fast.kernels.gpu.launch import only_if, product, program_x
from corf_fast.kernels.gpu.repair import INFINITY
from corf_fast.kernels.gpu.scan_backward import NEAR_EXTREME, near_at, project, sums_at

# Float64 powers that differ by less than this share are the same but for rounding.
_TIE = tl.constexpr(1e-13)


@triton.jit
def _powers(at: tl.tuple, n: tl.tuple, row: tl.tensor, cell: tl.tensor) -> Harmonics:
    """The power, without the gain, in the images [1, cells] of some scanned cells, from the state's series."""
    a = tl.zeros(cell.shape, tl.float64)
    b, c, d = a, a, a
    for tile in range(n.power_tiles):
        pointers = state_at(at, n, row) + SERIES + tile * TILE + tl.arange(0, TERMS)[None, :]
        f = cell_harmonics(at, n, tile, cell, tl.float64)
        a, b = product(tl.load(pointers), f[0], a), product(tl.load(pointers + TERMS), f[1], b)
        c = product(tl.load(pointers + 2 * TERMS), f[2], c)
        d = product(tl.load(pointers + 3 * TERMS), f[3], d)
    return to_images((a, b, c, d))


@triton.jit
def _score(
    at: tl.tuple, n: tl.tuple, row: tl.tensor, cell: tl.tensor, powers: Harmonics, sign: tl.tensor,
    IMAGE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """`sign` times the power in the cells that are near that side's extreme, else infinity; and their gain."""
    place, inside = image_cell(n, cell, IMAGE)
    inside = only_if(IMAGE < n.images, inside)
    output = tl.load(at.spectrum + row * n.cell_count + place, inside, 0.5)
    near = tl.where(sign > 0, output, 1 - output) <= NEAR_EXTREME
    gain = load_gain(at, n, place, inside, tl.float64)
    return tl.where(near, powers[IMAGE] * gain * sign, INFINITY), gain


@triton.jit
def _winners(
    at: tl.tuple, n: tl.tuple, row: tl.tensor, tile: tl.tensor, sign: tl.tensor, CELLS: tl.constexpr
) -> tl.tensor:
    """The gradient [64] of the least (`sign` 1) or greatest (-1) power by one tile of the series."""
    run = tl.arange(0, RUNS)
    pointers = near_at(at, n, row) + tl.where(sign > 0, 0, 2) * n.runs + run
    earliest, latest = tl.load(pointers, run < n.runs, 0), tl.load(pointers + n.runs, run < n.runs, -1)
    best, count = tl.full((), INFINITY, tl.float64), 0
    a = tl.zeros((1, TERMS), tl.float64)
    b, c, d = a, a, a
    begin = tl.min(tl.where(latest >= 0, earliest, n.scanned))
    while begin < n.scanned:
        cell = begin + tl.arange(0, CELLS)[None, :]
        powers = _powers(at, n, row, cell)
        s = [_score(at, n, row, cell, powers, sign, image) for image in (0, 1, 2, 3)]
        least = tl.min(tl.minimum(tl.minimum(s[0][0], s[1][0]), tl.minimum(s[2][0], s[3][0])))
        if least < best - tl.abs(least) * _TIE:
            best, count = least, 0
            a = tl.zeros((1, TERMS), tl.float64)
            b, c, d = a, a, a
        wins = [s[image][0] <= best + tl.abs(best) * _TIE for image in (0, 1, 2, 3)]
        count += tl.sum(wins[0].to(tl.int32) + wins[1] + wins[2] + wins[3])
        gains = [tl.where(wins[image], s[image][1], 0.0) for image in (0, 1, 2, 3)]
        a, b, c, d = project(at, n, gains, tile, cell, (a, b, c, d))
        begin = tl.min(tl.where(latest >= begin + CELLS, tl.maximum(earliest, begin + CELLS), n.scanned))
    joined = tl.reshape(tl.join(tl.join(a, c), tl.join(b, d)), (TERMS, 4))
    return tl.reshape(tl.trans(joined), (TILE,)) / tl.maximum(count, 1)


@triton.jit
def _totals(
    at: tl.tuple, n: tl.tuple, row: tl.tensor, tile: tl.tensor, REAL: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The runs' partial series [64] and their two sums for the extremes, each added up."""
    lanes = tl.zeros((32, TILE), REAL)
    for start in tl.static_range(0, RUNS, 32):
        slot = start + tl.arange(0, 32)[:, None]
        lanes += tl.load(
            series_at(at, n, row, slot, tile, REAL) + tl.arange(0, TILE)[None, :], slot < n.runs, 0.0
        )
    run = tl.arange(0, RUNS)
    shift = tl.sum(tl.load(sums_at(at, n, row, REAL) + run, run < n.runs, 0.0))
    stretch = tl.sum(tl.load(sums_at(at, n, row, REAL) + n.runs + run, run < n.runs, 0.0))
    return tl.sum(lanes, 0).to(tl.float64), shift.to(tl.float64), stretch.to(tl.float64)


@triton.jit
def collect_backward(first: tl.tensor, at: tl.tuple, n: tl.tuple, CELLS: tl.constexpr) -> None:
    """A program completes one tile of a row's gradient, into the first slot of both precisions."""
    row, tile, column = program_x(first), tl.program_id(1), tl.arange(0, TILE)
    low, factor = load_scaling(at, n, row, row >= 0, tl.float64)
    if is_exact(at, n, row, row >= 0):
        total, shift, stretch = _totals(at, n, row, tile, tl.float64)
    else:
        total, shift, stretch = _totals(at, n, row, tile, tl.float32)
    if (n.normalize != 0) & (factor > 0) & (tile < n.power_tiles):
        for side in range(2):
            amplitude = low + side / factor
            if amplitude > 0:
                by_power = tl.where(side == 0, stretch - shift, -stretch) * factor * 0.5 / amplitude
                total += by_power * _winners(at, n, row, tile, 1 - 2 * side, CELLS)
    tl.debug_barrier()
    tl.store(series_at(at, n, row, 0, tile, tl.float64) + column, total)
    tl.store(series_at(at, n, row, 0, tile, tl.float32) + column, total)
