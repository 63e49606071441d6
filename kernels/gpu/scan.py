"""From lags to cells, P(u) = Σ_l re_l cos(2π d_l·u) + im_l sin(2π d_l·u), and back.

Both ways are matrix products whose phasors are made in registers, once for all the rows of a tile. They run
in float32 first. The sum cancels at a null, so a tile that holds one runs in float64 as well. Going forward
only its doubtful cells take that result, so that a cell's precision never depends on the spectra beside it.
The loops over cells hoist nothing, because each precision's invariants would hold registers during the other.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.cells import (
    amplitude_variance,
    cell_arguments,
    load_cells,
    power_gradient,
    spread_gradient,
)
from corf_fast.kernels.gpu.lags import LAG_BLOCK, Lags, describe_lags
from corf_fast.kernels.gpu.launch import kernel, only_if, program_index, split, tile, tiles_in
from corf_fast.kernels.gpu.normalization import Upstream, load_extreme_gradients, load_scaling, sum_upstream
from corf_fast.kernels.gpu.series import Series, store_terms
from corf_fast.kernels.gpu.state import COLUMNS, LOW, SPREAD_FLOOR, TRUSTED
from corf_fast.kernels.gpu.steering import Vectors, cast_vectors, channel_factor, dot, load_vectors, phasors
from corf_fast.kernels.gpu.ties import break_ties
from corf_fast.kernels.job import NULL_FLOOR, RenderJob, RenderResult

_NULL_FLOOR = tl.constexpr(NULL_FLOOR)


@triton.jit
def _evaluate(
    terms: tl.tensor, table: tl.tensor, row: tl.tensor, live: tl.tensor, units: Vectors,
    begin: tl.tensor, end: tl.tensor, all_lags: tl.tensor, LAGS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The series of lags `begin` to `end` at `units`, in the dtype of `terms`: [rows, cells]."""
    units = cast_vectors(units, terms.dtype.element_ty)
    total = tl.full((row.shape[0], units[0].shape[0]), 0, terms.dtype.element_ty)
    for start in range(begin, end, LAGS):
        lag = start + tl.arange(0, LAGS)
        cosine, sine = phasors(load_vectors(table + lag, all_lags, True), units)
        pointers = terms + row[:, None] * 2 * all_lags + lag[None, :]
        total = dot(tl.load(pointers, live[:, None], 0.0), cosine, total)
        total = dot(tl.load(pointers + all_lags, live[:, None], 0.0), sine, total)
    return total


@kernel(warps=4)
def _scan(
    first: tl.int64, terms: tl.tensor, table: tl.tensor, terms32: tl.tensor, table32: tl.tensor,
    spectrum: tl.tensor, variance: tl.tensor, state: tl.tensor, extremes: tl.tensor,
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.int64, has_gain: tl.int32,
    size: tl.int32, nx: tl.int32, power_lags: tl.int32, all_lags: tl.int32,
    batch: tl.int64, parts: tl.int32, span: tl.int64,
    ROWS: tl.constexpr, CELLS: tl.constexpr, LAGS: tl.constexpr,
) -> None:  # fmt: skip
    """A program writes the amplitudes of one run of cells for a tile of rows, and their extremes.

    On a lattice it writes their variances too.
    """
    REAL: tl.constexpr = spectrum.dtype.element_ty
    row_tile, part, _ = program_index(first, 1, parts)
    row = row_tile * ROWS + tl.arange(0, ROWS)
    live = row < batch
    trusted = tl.load(state + row * COLUMNS + TRUSTED, live, float("inf")).to(tl.float32)
    any_trusted = tl.max((trusted < float("inf")).to(tl.int32), 0) != 0
    origin = tl.load(state + row * COLUMNS + LOW, live, 0.0)

    low, high = tl.full((ROWS,), float("inf"), REAL), tl.full((ROWS,), float("-inf"), REAL)
    for start in tl.range(part * span, tl.minimum(part * span + span, cell_count), CELLS, disable_licm=True):
        cell = start + tl.arange(0, CELLS)
        units, gain = load_cells(cells, gains, cell_count, has_gain, cell)
        at, mask = row[:, None] * cell_count + cell[None, :], live[:, None] & (cell < cell_count)[None, :]
        amplitude, doubtful = tl.full((ROWS, CELLS), 0, REAL), mask
        if tl.float32 == REAL and any_trusted:
            rough = _evaluate(terms32, table32, row, live, units, 0, power_lags, all_lags, LAGS)
            amplitude = tl.sqrt(rough) * tl.sqrt(gain).to(tl.float32)
            doubtful = mask & ~(rough > trusted[:, None])
        if tl.max(doubtful.to(tl.int32)) != 0:
            power = _evaluate(terms, table, row, live, units, 0, power_lags, all_lags, LAGS)
            trace = tl.load(terms + row * 2 * all_lags, live, 0.0)
            power = tl.where(power <= (trace * size * _NULL_FLOOR)[:, None], 0.0, power)
            power = tl.where((trusted == trusted)[:, None], power, float("nan"))
            amplitude = tl.where(doubtful, (tl.sqrt(power * gain) - origin[:, None]).to(REAL), amplitude)
        tl.store(spectrum + at, amplitude, mask)
        if (nx > 0) & (all_lags > power_lags):
            spread = _evaluate(terms, table, row, live, units, power_lags, all_lags, all_lags, LAGS)
            floor = tl.load(state + row * COLUMNS + SPREAD_FLOOR, live, 0.0)[:, None]
            whole = amplitude + origin[:, None]
            tl.store(variance + at, amplitude_variance(spread, floor, gain, whole), mask)

        # Minimum and maximum drop NaN, so it travels as an infinite peak.
        amplitude = tl.where(amplitude == amplitude, amplitude, float("inf"))
        low = tl.minimum(low, tl.min(tl.where(mask, amplitude, float("inf")), 1))
        high = tl.maximum(high, tl.max(tl.where(mask, amplitude, float("-inf")), 1))
    columns = (low, high, origin)
    for column in tl.static_range(3):
        tl.store(extremes + (row * parts + part) * 3 + column, columns[column], live)


@triton.jit
def _project(
    weights: tl.tensor, offsets: Vectors, units: Vectors, channel: tl.tensor, re: tl.tensor, im: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Add Σ_c weights[row, c] exp(+j 2π d·u_c) to re and im [rows, lags], in their dtype."""
    units = cast_vectors(units, re.dtype)
    cosine, sine = phasors(cast_vectors(offsets, re.dtype), units)
    weights *= channel_factor(units, channel)[None, :]
    return dot(weights, tl.trans(cosine), re), dot(weights, tl.trans(sine), im)


@kernel(warps=8)
def _scan_backward(
    first: tl.int64, spectrum: tl.tensor, variance: tl.tensor, state: tl.tensor,
    grad_spectrum: tl.tensor, grad_variance: tl.tensor,
    has_grad_spectrum: tl.int32, has_grad_variance: tl.int32,
    sums: tl.tensor, elements: tl.tensor, partials: tl.tensor,
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.int64, has_gain: tl.int32,
    size: tl.int32, nx: tl.int32, power_lags: tl.int32, all_lags: tl.int32,
    batch: tl.int64, summed_parts: tl.int32, parts: tl.int32, span: tl.int64,
    ROWS: tl.constexpr, CELLS: tl.constexpr, LAGS: tl.constexpr,
) -> None:  # fmt: skip
    """A program sums the gradient of one run of cells into one channel, tile of rows and block of lags."""
    REAL: tl.constexpr = spectrum.dtype.element_ty
    outer, part, block = program_index(first, all_lags // LAGS, parts)
    row_tiles = (batch + ROWS - 1) // ROWS
    channel, row = outer // row_tiles, outer % row_tiles * ROWS + tl.arange(0, ROWS)
    live = row < batch
    offsets, _ = describe_lags(elements, block * LAGS, size, nx, power_lags, LAGS)
    scaling = load_scaling(state, row, live)
    at_extremes = load_extreme_gradients(sums, row, live, summed_parts)
    trusted = tl.load(state + row * COLUMNS + TRUSTED, live, float("inf")).to(tl.float32)
    any_trusted = tl.max((trusted < float("inf")).to(tl.int32), 0) != 0

    re, im = tl.full((ROWS, LAGS), 0, tl.float64), tl.full((ROWS, LAGS), 0, tl.float64)
    re32, im32 = tl.full((ROWS, LAGS), 0, tl.float32), tl.full((ROWS, LAGS), 0, tl.float32)
    for start in tl.range(part * span, tl.minimum(part * span + span, cell_count), CELLS, disable_licm=True):
        cell = start + tl.arange(0, CELLS)
        units, gain = load_cells(cells, gains, cell_count, has_gain, cell)
        at, mask = row[:, None] * cell_count + cell[None, :], live[:, None] & (cell < cell_count)[None, :]
        value = tl.load(spectrum + at, mask, 0.0)
        gradient = tl.load(grad_spectrum + at, only_if(has_grad_spectrum != 0, mask), 0.0)
        exact = tl.full((), 1, tl.int32)
        if tl.float32 == REAL and any_trusted:
            rough, amplitude = power_gradient(value, gradient, 0.0, gain, scaling, at_extremes)
            safe = (gain == 0) | (amplitude * amplitude > trusted[:, None] * gain.to(tl.float32))
            exact = tl.max((mask & ~safe).to(tl.int32))
            if exact == 0:
                re32, im32 = _project(rough, offsets, units, channel, re32, im32)
        if exact != 0:
            if block * LAGS < power_lags:
                varies = only_if(has_grad_variance != 0, mask)
                response = tl.load(variance + at, varies, 0.0).to(tl.float64)
                response *= tl.load(grad_variance + at, varies, 0.0)
                precise = value.to(tl.float64)
                weights = power_gradient(precise, gradient, response, gain, scaling, at_extremes)[0]
            else:
                weights = spread_gradient(spectrum, grad_variance, at, mask, gain, scaling)
            re, im = _project(weights, offsets, units, channel, re, im)
    slot = (channel * batch + row) * parts + part
    store_terms(partials, slot, live, block * LAGS + tl.arange(0, LAGS), all_lags, re + re32, im + im32)


def scan(job: RenderJob, lags: Lags, series: Series, result: RenderResult) -> Tensor:
    """Write the amplitudes, and on a lattice their variances. Returns the extremes for `normalize`."""
    batch, cell_count = result.spectrum.shape
    tiles = {"ROWS": tile(16, batch, 64), "CELLS": tile(64, cell_count, 8192), "LAGS": tile(16, 32, 32)}
    programs = tiles_in(batch, tiles["ROWS"])
    runs = split(cell_count, tiles["CELLS"], programs)
    extremes = result.spectrum.new_empty((batch, runs.parts, 3))
    _scan(
        programs * runs.parts, *series, *result, extremes, *cell_arguments(job), *lags, batch, *runs, **tiles
    )
    if job.normalize and result.spectrum.dtype == torch.float32:
        break_ties(job, lags, series, result.spectrum, extremes, runs)
    return extremes


def scan_backward(job: RenderJob, lags: Lags, given: Upstream, channels: int) -> Tensor:
    """Partial sums [channels * B, parts, 2, L] of the gradient of the series' terms."""
    batch, cell_count = given.spectrum.shape
    sums = sum_upstream(given) if job.normalize else given.state.new_empty((batch, 0, 4))
    tiles = {"ROWS": tile(16, batch, 64), "CELLS": tile(32, cell_count, 8192), "LAGS": LAG_BLOCK}
    programs = channels * tiles_in(batch, tiles["ROWS"]) * (lags.all_lags // LAG_BLOCK)
    # One program collects a row's parts, so more of them would only move the wait there.
    runs = split(cell_count, tiles["CELLS"], programs, most=256)
    partials = sums.new_empty((channels * batch, runs.parts, 2, lags.all_lags))
    tensors, numbers = (sums, job.elements, partials), (*lags, batch, sums.shape[1], *runs)
    _scan_backward(programs * runs.parts, *given, *tensors, *cell_arguments(job), *numbers, **tiles)
    return partials
