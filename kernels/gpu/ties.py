"""Deciding in float64 which cells of a float32 spectrum are its minimum and maximum.

Neighbouring cells often tie within float32's rounding. The picture is the same whichever wins, but the
gradient is not, since the winner takes the whole gradient of the normalisation.
"""

import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.cells import cell_arguments, load_cells
from corf_fast.kernels.gpu.lags import Lags
from corf_fast.kernels.gpu.launch import Split, kernel, tile, tiles_in
from corf_fast.kernels.gpu.normalization import load_extremes
from corf_fast.kernels.gpu.series import Series
from corf_fast.kernels.gpu.steering import Vectors, load_vectors, phasors
from corf_fast.kernels.job import RenderJob

# Cells this near an extreme, as a share of the peak, contend for it: the most that the scan errs by.
_CONTENDING = tl.constexpr(1e-5)
# Powers this near each other are tied in float64 too, and share the gradient.
_TIED = tl.constexpr(1e-14)
_FLOAT32_STEP = tl.constexpr(2**-23)


@triton.jit
def _bracket(
    pointers: tl.tensor, stride: tl.tensor, begin: tl.tensor, end: tl.tensor, sign: tl.tensor,
    limit: tl.tensor, WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """For each row, the first and last index in [begin, end) with sign * value ≤ limit, or `end` and -1."""
    first, last = tl.full(limit.shape, 0, tl.int64) + end, tl.full(limit.shape, -1, tl.int64)
    for start in range(begin, end, WIDTH):
        index = (start + tl.arange(0, WIDTH).to(tl.int64))[None, :]
        mask = (index < end) & (limit > float("-inf"))
        found = mask & (tl.load(pointers + index * stride, mask, 0.0) * sign <= limit)
        first = tl.minimum(first, tl.min(tl.where(found, index, end), 1)[:, None])
        last = tl.maximum(last, tl.max(tl.where(found, index, -1), 1)[:, None])
    return first, last


@triton.jit
def _powers_at(
    terms: tl.tensor, table: tl.tensor, live: tl.tensor, units: Vectors, power_lags: tl.tensor,
    all_lags: tl.tensor, LAGS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The series at pointers `terms` [rows, 1], evaluated at `units`. Too few rows for a matrix product."""
    lanes = tl.full((terms.shape[0], LAGS, units[0].shape[0]), 0, tl.float64)
    for start in range(0, power_lags, LAGS):
        lag = start + tl.arange(0, LAGS)
        cosine, sine = phasors(load_vectors(table + lag, all_lags, True), units)
        lanes += tl.load(terms + lag[None, :], live, 0.0)[:, :, None] * cosine[None, :, :]
        lanes += tl.load(terms + all_lags + lag[None, :], live, 0.0)[:, :, None] * sine[None, :, :]
    return tl.sum(lanes, 1)


@kernel(warps=4)
def _break_ties(
    first: tl.int64, terms: tl.tensor, table: tl.tensor, spectrum: tl.tensor, extremes: tl.tensor,
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.int64, has_gain: tl.int32,
    power_lags: tl.int32, all_lags: tl.int32, batch: tl.int64, parts: tl.int32, span: tl.int64,
    ROWS: tl.constexpr, WIDTH: tl.constexpr, CELLS: tl.constexpr, LAGS: tl.constexpr,
) -> None:  # fmt: skip
    """A program moves its rows' true extremes one float32 step past the rest.

    It reads only the scan's parts that hold a contender, and computes nothing if there is only one.
    """
    row = ((first + tl.program_id(0).to(tl.int64)) * ROWS + tl.arange(0, ROWS))[:, None]
    low, high, origin, extent = load_extremes(extremes, row, row < batch, parts, WIDTH)
    margin = tl.maximum(tl.abs(low), tl.abs(high)) * _CONTENDING
    for side in range(2):
        # With this sign, either extreme is a minimum. An amplitude of 0 has no gradient to contend for.
        sign, extreme = 1 - 2 * side, tl.where(side == 0, low, -high)
        limit = tl.where((extent > 0) & (origin + extreme * sign > 0), extreme + margin, float("-inf"))
        own_extremes, own_cells = extremes + row * parts * 3 + side, spectrum + row * cell_count
        begin, end = _bracket(own_extremes, 3, 0, parts, sign, limit, WIDTH)
        end_cell = tl.minimum((tl.max(end) + 1) * span, cell_count)
        begin, end = _bracket(own_cells, 1, tl.min(begin) * span, end_cell, sign, limit, WIDTH)
        contested = begin < end
        first_cell, last_cell = tl.min(tl.where(contested, begin, cell_count)), tl.max(end)

        best = tl.full((ROWS, 1), float("inf"), tl.float64)
        beyond = (extreme - tl.abs(extreme) * _FLOAT32_STEP) * sign
        for decided in range(2):
            for start in range(first_cell, last_cell + 1, CELLS):
                cell = start + tl.arange(0, CELLS)
                mask = contested & (cell < cell_count)[None, :]
                mask &= tl.load(own_cells + cell[None, :], mask, 0.0) * sign <= limit
                if tl.max(mask.to(tl.int32)) != 0:
                    units, gain = load_cells(cells, gains, cell_count, has_gain, cell)
                    own_terms = terms + row * 2 * all_lags
                    power = _powers_at(own_terms, table, contested, units, power_lags, all_lags, LAGS)
                    power = tl.where(mask, power * gain * sign, float("inf"))
                    best = tl.minimum(best, tl.min(power, 1)[:, None])
                    if decided != 0:
                        wins = power - best <= tl.abs(best) * _TIED
                        tl.store(own_cells + cell[None, :], beyond, mask & wins)
        tl.store(own_extremes, beyond, contested)


def break_ties(
    job: RenderJob, lags: Lags, series: Series, spectrum: Tensor, extremes: Tensor, runs: Split
) -> None:
    """Adjust the amplitudes and `extremes` that a scan in these `runs` wrote."""
    batch, cell_count = spectrum.shape
    tiles = {
        "ROWS": tile(1, batch, 32),
        "WIDTH": tile(512, cell_count, 32768),
        "CELLS": tile(32, cell_count, 1024),
        "LAGS": tile(8, 32, 32),
    }
    tensors, numbers = (*series[:2], spectrum, extremes), (*lags[2:], batch, *runs)
    _break_ties(tiles_in(batch, tiles["ROWS"]), *tensors, *cell_arguments(job), *numbers, **tiles)
