"""Min-max normalisation in place, and the sums that its gradient needs."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.launch import kernel, only_if, program_index, split, tile, tiles_in
from corf_fast.kernels.gpu.state import COLUMNS, EXTENT, LOW
from corf_fast.kernels.job import FLAT_RANGE, RenderResult

_FLAT_32 = tl.constexpr(FLAT_RANGE[torch.float32])
_FLAT_64 = tl.constexpr(FLAT_RANGE[torch.float64])
# Every program of the backward scan adds up its rows' parts, in one load.
_MOST_PARTS = tl.constexpr(32)


class Upstream(NamedTuple):
    """A render's outputs and their gradients. Kernels take these in this order, and mask absent ones."""

    spectrum: Tensor
    variance: Tensor
    state: Tensor
    grad_spectrum: Tensor
    grad_variance: Tensor
    has_grad_spectrum: int
    has_grad_variance: int


def upstream(result: RenderResult, grad_spectrum: Tensor | None, grad_variance: Tensor | None) -> Upstream:
    given = (grad_spectrum, grad_variance)
    first, second = (result.spectrum if gradient is None else gradient for gradient in given)
    return Upstream(*result, first, second, *(int(gradient is not None) for gradient in given))


@triton.jit
def load_extremes(
    extremes: tl.tensor, row: tl.tensor, live: tl.tensor, parts: tl.tensor, WIDTH: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Each row's minimum and maximum, their origin, and the range: 0 if flat, NaN if bad. All [rows, 1]."""
    REAL: tl.constexpr = extremes.dtype.element_ty
    ROWS: tl.constexpr = row.shape[0]
    lows, highs = tl.full((ROWS, WIDTH), float("inf"), REAL), tl.full((ROWS, WIDTH), float("-inf"), REAL)
    for first_part in range(0, parts, WIDTH):
        part = (first_part + tl.arange(0, WIDTH))[None, :]
        pointers = extremes + (row * parts + part) * 3
        found = live & (part < parts)
        lows = tl.minimum(lows, tl.load(pointers, found, float("inf")))
        highs = tl.maximum(highs, tl.load(pointers + 1, found, float("-inf")))
    low, high = tl.min(lows, 1)[:, None], tl.max(highs, 1)[:, None]
    # The scan made a copy of the origin, because one program overwrites the state's while others start.
    origin = tl.load(extremes + row * parts * 3 + 2, live, 0.0)
    FLAT: tl.constexpr = _FLAT_64 if tl.float64 == REAL else _FLAT_32
    extent = tl.where(high - low > (origin + high) * FLAT, high - low, 0.0)
    extent = tl.where(high < float("inf"), extent, float("nan"))
    return low, high, origin, extent


@kernel(warps=4)
def _normalize(
    first: tl.int64, spectrum: tl.tensor, variance: tl.tensor, state: tl.tensor, extremes: tl.tensor,
    batch: tl.int64, cell_count: tl.int64, scanned_parts: tl.int32, parts: tl.int32, span: tl.int64,
    has_variance: tl.int32, ROWS: tl.constexpr, CELLS: tl.constexpr,
) -> None:  # fmt: skip
    """A program finds its rows' extremes among those of the scan's parts, and rescales one run of cells."""
    REAL: tl.constexpr = spectrum.dtype.element_ty
    row_tile, part, _ = program_index(first, 1, parts)
    row = (row_tile * ROWS + tl.arange(0, ROWS))[:, None]
    low, high, origin, extent = load_extremes(extremes, row, row < batch, scanned_parts, CELLS)
    if part == 0:
        tl.store(state + row * COLUMNS + LOW, origin.to(tl.float64) + low, row < batch)
        tl.store(state + row * COLUMNS + EXTENT, extent, row < batch)

    stretch = tl.where(extent == 0, 0.0, 1 / extent)
    for start in range(part * span, tl.minimum(part * span + span, cell_count), CELLS):
        cell = (start + tl.arange(0, CELLS))[None, :]
        at, mask = row * cell_count + cell, (row < batch) & (cell < cell_count)
        amplitude = tl.load(spectrum + at, mask, 0.0)
        scaled = (amplitude - low) * stretch
        # The product is rounded, and the backward pass knows the peak by its being exactly 1.
        scaled = tl.where(scaled >= 1, 1 - 2**-53 if tl.float64 == REAL else 1 - 2**-24, scaled)
        tl.store(spectrum + at, tl.where((amplitude == high) & (extent > 0), 1.0, scaled), mask)
        if has_variance != 0:
            tl.store(variance + at, tl.load(variance + at, mask, 0.0) * stretch * stretch, mask)


@kernel(warps=4)
def _sum_upstream(
    first: tl.int64, spectrum: tl.tensor, variance: tl.tensor, state: tl.tensor,
    grad_spectrum: tl.tensor, grad_variance: tl.tensor,
    has_grad_spectrum: tl.int32, has_grad_variance: tl.int32,
    sums: tl.tensor, batch: tl.int64, cell_count: tl.int64, parts: tl.int32, span: tl.int64,
    ROWS: tl.constexpr, CELLS: tl.constexpr,
) -> None:  # fmt: skip
    """A program sums, over one run of cells, the response to a shift and to a stretch, and counts ties."""
    row_tile, part, _ = program_index(first, 1, parts)
    row = row_tile * ROWS + tl.arange(0, ROWS)
    # These sums cancel the other cells' gradients, the more nearly the flatter a spectrum is.
    shift, stretch = tl.full((ROWS, CELLS), 0, tl.float64), tl.full((ROWS, CELLS), 0, tl.float64)
    lowest, highest = tl.full((ROWS, CELLS), 0, tl.int32), tl.full((ROWS, CELLS), 0, tl.int32)
    for start in range(part * span, tl.minimum(part * span + span, cell_count), CELLS):
        cell = (start + tl.arange(0, CELLS))[None, :]
        at, mask = row[:, None] * cell_count + cell, (row < batch)[:, None] & (cell < cell_count)
        value = tl.load(spectrum + at, mask, 0.5)
        gradient = tl.load(grad_spectrum + at, only_if(has_grad_spectrum != 0, mask), 0.0).to(tl.float64)
        shift += gradient
        stretch += gradient * value
        if has_grad_variance != 0:
            twice = tl.load(grad_variance + at, mask, 0.0).to(tl.float64) * 2
            stretch += twice * tl.load(variance + at, mask, 0.0)
        lowest += (value == 0).to(tl.int32)
        highest += (value == 1).to(tl.int32)
    columns = (shift, stretch, lowest, highest)
    for column in tl.static_range(4):
        tl.store(
            sums + (row * parts + part) * 4 + column, tl.sum(columns[column].to(tl.float64), 1), row < batch
        )


@triton.jit
def load_scaling(state: tl.tensor, row: tl.tensor, live: tl.tensor) -> tuple[tl.tensor, ...]:
    """The rows' low, extent and 1 / extent, which is 0 for a flat spectrum: float64 [rows, 1]."""
    low = tl.load(state + row * COLUMNS + LOW, live, 0.0)[:, None]
    extent = tl.load(state + row * COLUMNS + EXTENT, live, 0.0)[:, None]
    return low, extent, tl.where(extent == 0, 0.0, 1 / extent)


@triton.jit
def load_extreme_gradients(
    sums: tl.tensor, row: tl.tensor, live: tl.tensor, parts: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """What each lowest and each highest cell adds to its spectrum's gradient; ties share: [rows, 1]."""
    part = tl.arange(0, _MOST_PARTS)[None, :]
    pointers, mask = sums + (row[:, None] * parts + part) * 4, live[:, None] & (part < parts)
    shift, stretch = tl.sum(tl.load(pointers, mask, 0.0), 1), tl.sum(tl.load(pointers + 1, mask, 0.0), 1)
    lowest, highest = tl.sum(tl.load(pointers + 2, mask, 0.0), 1), tl.sum(tl.load(pointers + 3, mask, 0.0), 1)
    return ((stretch - shift) / tl.maximum(lowest, 1.0))[:, None], (-stretch / tl.maximum(highest, 1.0))[
        :, None
    ]


def _tiles(batch: int, cell_count: int) -> dict[str, int]:
    return {"ROWS": tile(1, batch, 32), "CELLS": tile(512, cell_count, 32768)}


def normalize(result: RenderResult, extremes: Tensor) -> None:
    """Rescale `result` in place, given each part's minimum, maximum and origin: [B, parts, 3]."""
    batch, cell_count = result.spectrum.shape
    tiles = _tiles(batch, cell_count)
    programs = tiles_in(batch, tiles["ROWS"])
    runs = split(cell_count, tiles["CELLS"], programs)
    sizes = (batch, cell_count, extremes.shape[1], *runs, int(result.variance.ndim == 2))
    _normalize(programs * runs.parts, *result, extremes, *sizes, **tiles)


def sum_upstream(given: Upstream) -> Tensor:
    """Partial sums [B, parts, 4] for `load_extreme_gradients`."""
    batch, cell_count = given.spectrum.shape
    tiles = _tiles(batch, cell_count)
    programs = tiles_in(batch, tiles["ROWS"])
    runs = split(cell_count, tiles["CELLS"], programs, _MOST_PARTS.value)
    sums = given.state.new_empty((batch, runs.parts, 4))
    _sum_upstream(programs * runs.parts, *given, sums, batch, cell_count, *runs, **tiles)
    return sums
