"""Collecting partial sums and covariances into each spectrum's Fourier series."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.cells import cell_arguments, load_cells
from corf_fast.kernels.gpu.lags import LAG_BLOCK, Lags, describe_lags, lattice_steps, pair_of
from corf_fast.kernels.gpu.launch import kernel, tile, tiles_in
from corf_fast.kernels.gpu.state import COLUMNS, EXTENT, LOW, SPREAD_FLOOR, TRUSTED
from corf_fast.kernels.gpu.steering import phasors
from corf_fast.kernels.job import NULL_FLOOR, STATE_SIZE, RenderJob

_NULL_FLOOR = tl.constexpr(NULL_FLOOR)
# Float32 errs by about 1e-7 of Σ |term| (1 + |lag|²). Above this share of that sum, the amplitude errs by
# about 1e-5 of its peak at most. The lag enters because a long one has a coarse phase.
_TRUSTED_SHARE = tl.constexpr(1e-4)
# Normalising divides that error by the range, which therefore has to be above this share of the sum.
_TRUSTED_RANGE = tl.constexpr(3e-3)
# Rounding an amplitude to float32 would itself show in a range below this share of the peak power.
_NEARLY_FLAT = tl.constexpr(2e-2)
_PROBES = tl.constexpr(16)
# Powers beyond this factor from 1 leave float32 no room for their sums and reciprocals.
_FLOAT32_SCALE = tl.constexpr(1e24)


class Series(NamedTuple):
    """Kernels take these four in this order."""

    terms: Tensor
    """[R, 2, L] float64: re and im, times the lag's weight."""
    table: Tensor
    """[4, L] float64: each lag's x, y, z and weight."""
    terms32: Tensor
    table32: Tensor


@triton.jit
def store_terms(
    terms: tl.tensor, slot: tl.tensor, live: tl.tensor, lag: tl.tensor, all_lags: tl.tensor,
    re: tl.tensor, im: tl.tensor,
) -> None:  # fmt: skip
    """Store re and im [slots, lags] in a tensor [slots, 2, L]."""
    pointers = terms + slot[:, None] * 2 * all_lags + lag[None, :]
    tl.store(pointers, re, live[:, None])
    tl.store(pointers + all_lags, im, live[:, None])


@triton.jit
def _fold(
    covariance: tl.tensor, row: tl.tensor, live: tl.tensor, start: tl.tensor, size: tl.tensor, nx: tl.tensor,
    re: tl.tensor, im: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Add R_nm + conj(R_mn) of the pairs at each lag to the lanes [rows, depth, lags]."""
    DEPTH: tl.constexpr = re.shape[1]
    lag = (start + tl.arange(0, re.shape[2]))[None, :]
    matrix = (covariance + row * size * size * 2)[:, None, None]
    # Off a lattice, lag 0 alone has more than one pair.
    for first in range(0, tl.where((nx > 0) | (start == 0), size, 1), DEPTH):
        count = (first + tl.arange(0, DEPTH))[:, None]
        if nx > 0:
            i, j = lattice_steps(lag, nx - 1)
            n, m = count + i + j * nx, count + 0 * lag
            paired = (count % nx + i >= 0) & (count % nx + i < nx) & (n < size)
        else:
            n, m = pair_of(lag, size)
            n, m = tl.where(lag == 0, count, n), tl.where(lag == 0, count, m)
            paired = tl.where(lag == 0, count < size, (count == 0) & (lag <= size * (size - 1) // 2))
        mask = live[:, None, None] & paired[None, :, :]
        upper = matrix + ((n.to(tl.int64) * size + m) * 2)[None, :, :]
        lower = matrix + ((m.to(tl.int64) * size + n) * 2)[None, :, :]
        real = tl.load(upper, mask, 0.0) + tl.load(lower, mask, 0.0)
        re += tl.where((lag == 0)[None, :, :], tl.where(real < 0, float("nan"), real * 0.5), real)
        im += tl.load(upper + 1, mask, 0.0) - tl.load(lower + 1, mask, 0.0)
    return re, im


@kernel(warps=4)
def _collect(
    first: tl.int64, partials: tl.tensor, covariance: tl.tensor, elements: tl.tensor, state: tl.tensor,
    terms: tl.tensor, table: tl.tensor, terms32: tl.tensor, table32: tl.tensor,
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.int64, has_gain: tl.int32,
    size: tl.int32, nx: tl.int32, power_lags: tl.int32, all_lags: tl.int32,
    rows: tl.int64, matrices: tl.int64, parts: tl.int32, exact: tl.int32, probe: tl.int32,
    ROWS: tl.constexpr, DEPTH: tl.constexpr, LAGS: tl.constexpr,
) -> None:  # fmt: skip
    """A program sums its rows' parts in a fixed order, and judges how far float32 can be trusted on them.

    With `probe` it evaluates a few cells, which bound from below the range that a row is normalised by.
    """
    program = first + tl.program_id(0).to(tl.int64)
    row = program * ROWS + tl.arange(0, ROWS)
    live = row < rows
    error = tl.full((ROWS, LAGS), 0, tl.float64)
    total_variance = tl.full((ROWS, LAGS), 0, tl.float64)
    # Steps of the golden ratio spread the probes over any grid.
    probes = tl.arange(0, _PROBES) * 633 % 1024 * cell_count // 1024
    units, gain = load_cells(cells, gains, cell_count, has_gain, probes)
    probed = tl.full((ROWS, LAGS, _PROBES), 0, tl.float64)
    for block in range(all_lags // LAGS):
        start = block * LAGS
        lag = start + tl.arange(0, LAGS)
        offsets, weight = describe_lags(elements, start, size, nx, power_lags, LAGS)
        if program == 0:
            columns = (offsets[0], offsets[1], offsets[2], weight)
            for column in tl.static_range(4):
                tl.store(table + column * all_lags + lag, columns[column])
                tl.store(table32 + column * all_lags + lag, columns[column])

        re_lanes = tl.full((ROWS, DEPTH, LAGS), 0, tl.float64)
        im_lanes = tl.full((ROWS, DEPTH, LAGS), 0, tl.float64)
        for first_part in range(0, parts, DEPTH):
            part = first_part + tl.arange(0, DEPTH)
            slot = row[:, None] * parts + part[None, :]
            pointers = partials + slot[:, :, None] * 2 * all_lags + lag[None, None, :]
            mask = (live[:, None] & (part < parts)[None, :])[:, :, None]
            re_lanes += tl.load(pointers, mask, 0.0) * weight[None, None, :]
            im_lanes += tl.load(pointers + all_lags, mask, 0.0) * weight[None, None, :]
        if (matrices > 0) & (start < power_lags):
            re_lanes, im_lanes = _fold(covariance, row, row < matrices, start, size, nx, re_lanes, im_lanes)
        re, im = tl.sum(re_lanes, 1), tl.sum(im_lanes, 1)
        store_terms(terms, row, live, lag, all_lags, re, im)
        store_terms(terms32, row, live, lag, all_lags, re, im)
        if (probe != 0) & (start < power_lags):
            cosine, sine = phasors(offsets, units)
            probed += re[:, :, None] * cosine[None, :, :] + im[:, :, None] * sine[None, :, :]

        squared_length = offsets[0] * offsets[0] + offsets[1] * offsets[1] + offsets[2] * offsets[2]
        error += (tl.abs(re) + tl.abs(im)) * (squared_length + 1)[None, :]
        total_variance += tl.where((lag == power_lags)[None, :], re / weight[None, :], 0.0)

    scale = tl.sum(error, 1)
    in_range = (exact == 0) & (scale < _FLOAT32_SCALE) & (scale * _FLOAT32_SCALE > 1)
    trusted = tl.where(in_range, scale * _TRUSTED_SHARE, float("inf"))
    origin = tl.full((ROWS,), 0, tl.float64)
    if probe != 0:
        powers = tl.sum(probed, 1) * gain
        powers = tl.where(powers == powers, powers, 0.0)
        peak = tl.max(powers, 1)
        spanned = peak - tl.min(powers, 1)
        flat = spanned < peak * _NEARLY_FLAT
        trusted = tl.where(flat | (spanned <= scale * tl.max(gain) * _TRUSTED_RANGE), float("inf"), trusted)
        # An origin that float32 holds exactly keeps an amplitude of 0 exact.
        origin = tl.where(flat, tl.sqrt(peak), 0.0).to(tl.float32).to(tl.float64)
    squared_size = size.to(tl.float64) * size
    spread_floor = tl.sum(total_variance, 1) * squared_size * squared_size * _NULL_FLOOR
    tl.store(state + row * COLUMNS + LOW, origin, live)
    tl.store(state + row * COLUMNS + EXTENT, 1.0, live)
    tl.store(state + row * COLUMNS + TRUSTED, tl.where(scale < float("inf"), trusted, float("nan")), live)
    tl.store(state + row * COLUMNS + SPREAD_FLOOR, spread_floor, live)


def collect(
    job: RenderJob,
    lags: Lags,
    partials: Tensor,
    covariance: Tensor | None = None,
    state: Tensor | None = None,
) -> Series:
    """Sum `partials` [R, parts, 2, L], add `covariance` to the first rows, and fill in `state` [R, 4]."""
    rows, parts = partials.shape[:2]
    shapes = (rows, 2, lags.all_lags), (4, lags.all_lags)
    series = Series(*(partials.new_empty(s, dtype=t) for t in (torch.float64, torch.float32) for s in shapes))
    # A variance divides by the power, so it needs every cell's to full relative precision.
    exact = job.variances is not None
    probe = state is not None and job.normalize and job.powers.dtype == torch.float32
    state = partials.new_empty((rows, STATE_SIZE)) if state is None else state
    matrices, count = (partials, 0) if covariance is None else (covariance, len(covariance))
    tiles = {"ROWS": tile(1, rows, 256), "DEPTH": 16, "LAGS": LAG_BLOCK}
    tensors = (partials, matrices, job.elements, state, *series)
    numbers = (*lags, rows, count, parts, int(exact), int(probe))
    _collect(tiles_in(rows, tiles["ROWS"]), *tensors, *cell_arguments(job), *numbers, **tiles)
    return series
