"""The variance of an array that is no lattice: Q(u) = Σ_k v_k |Z_k(u)|⁴ with Z_k(u) = a(u)ᴴ a_k.

Such an array has about N⁴ / 8 fourth-order lags, so Z is made a tile at a time instead, in float64
registers, and is used for all the rows of a tile, which share their directions.
"""

from typing import TypeAlias

import torch
import triton
import triton.language as tl

from corf_fast.kernels.gpu.arrivals import arrival_sizes
from corf_fast.kernels.gpu.cells import amplitude_variance, cell_arguments, load_cells, spread_gradient
from corf_fast.kernels.gpu.launch import kernel, program_index, split, tile, tiles_in
from corf_fast.kernels.gpu.normalization import Upstream, load_scaling
from corf_fast.kernels.gpu.state import COLUMNS, LOW, SPREAD_FLOOR
from corf_fast.kernels.gpu.steering import (
    TURN,
    Vectors,
    channel_factor,
    dot,
    load_arrivals,
    load_vectors,
    phasors,
    store_direction_gradient,
)
from corf_fast.kernels.job import RenderGradients, RenderJob, RenderResult

Complex: TypeAlias = tl.tuple


@triton.jit
def _times_conjugate(left: Complex, right: Complex, total: Complex) -> Complex:
    """total + left @ conj(right)."""
    return (
        dot(left[1], right[1], dot(left[0], right[0], total[0])),
        dot(-left[0], right[1], dot(left[1], right[0], total[1])),
    )


@triton.jit
def _responses(
    elements: tl.tensor, size: tl.tensor, arrivals: Vectors, cells: Vectors, ELEMENTS: tl.constexpr
) -> Complex:
    """Z [arrivals, cells]."""
    zero = tl.full((arrivals[0].shape[0], cells[0].shape[0]), 0, tl.float64)
    re, im = zero, zero
    for start in range(0, size, ELEMENTS):
        n = start + tl.arange(0, ELEMENTS)
        positions = load_vectors(elements + n * 3, 1, n < size)
        cosine, sine = phasors(positions, arrivals)
        incoming = (tl.trans(tl.where((n < size)[:, None], cosine, 0.0)), tl.trans(sine))
        re, im = _times_conjugate(incoming, phasors(positions, cells), (re, im))
    return re, im


@kernel(warps=4)
def _stream(
    first: tl.int64, directions: tl.tensor, variances: tl.tensor, elements: tl.tensor,
    spectrum: tl.tensor, variance: tl.tensor, state: tl.tensor,
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.int64, has_gain: tl.int32,
    size: tl.int32, group: tl.int64, count: tl.int64,
    ROWS: tl.constexpr, ARRIVALS: tl.constexpr, CELLS: tl.constexpr, ELEMENTS: tl.constexpr,
) -> None:  # fmt: skip
    """A program streams all arrivals past one tile of rows and cells, whose amplitudes are written."""
    which_set, row_tile, cell_tile = program_index(
        first, (cell_count + CELLS - 1) // CELLS, (group + ROWS - 1) // ROWS
    )
    member, cell = row_tile * ROWS + tl.arange(0, ROWS), cell_tile * CELLS + tl.arange(0, CELLS)
    row, live = (which_set * group + member)[:, None], (member < group)[:, None]
    scanned, gain = load_cells(cells, gains, cell_count, has_gain, cell)
    spread = tl.full((ROWS, CELLS), 0, tl.float64)
    for start in range(0, count, ARRIVALS):
        arrival = start + tl.arange(0, ARRIVALS)
        units, _ = load_arrivals(directions, which_set * count + arrival, arrival < count)
        re, im = _responses(elements, size, units, scanned, ELEMENTS)
        power = re * re + im * im
        weights = tl.load(variances + row * count + arrival[None, :], live & (arrival < count)[None, :], 0.0)
        spread = dot(weights.to(tl.float64), power * power, spread)
    at, mask = row * cell_count + cell[None, :], live & (cell < cell_count)[None, :]
    floor = tl.load(state + row * COLUMNS + SPREAD_FLOOR, live, 0.0)
    amplitude = tl.load(state + row * COLUMNS + LOW, live, 0.0) + tl.load(spectrum + at, mask, 0.0)
    tl.store(variance + at, amplitude_variance(spread, floor, gain, amplitude), mask)


@kernel(warps=4)
def _stream_backward(
    first: tl.int64, directions: tl.tensor, variances: tl.tensor, elements: tl.tensor,
    spectrum: tl.tensor, state: tl.tensor, grad_variance: tl.tensor,
    by_variances: tl.tensor, by_directions: tl.tensor, by_elements: tl.tensor,
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.int64, has_gain: tl.int32,
    size: tl.int32, sets: tl.int64, group: tl.int64, count: tl.int64,
    parts: tl.int32, span: tl.int64, element_tiles: tl.int32, need_geometry: tl.int32,
    ROWS: tl.constexpr, ARRIVALS: tl.constexpr, CELLS: tl.constexpr, ELEMENTS: tl.constexpr,
) -> None:  # fmt: skip
    """A program streams one run of cells past one tile of rows, arrivals and elements, for one channel.

    Z sums the phasors exp(j 2π p_n·(u_k - u)). With Y = 4 |Z|² Z Σ_rows v ∂L/∂Q, the gradient of one phase
    is Im(Y · conj(phasor)). Channel 0 sums it over cells; the others weight it by a coordinate of u first,
    which only the elements' gradient needs.
    """
    arrival_tiles, row_tiles = (count + ARRIVALS - 1) // ARRIVALS, (group + ROWS - 1) // ROWS
    outer, part, arrival_tile = program_index(first, arrival_tiles, parts)
    element_tile, tile_of_all = outer % element_tiles, outer // element_tiles
    row_tile, which_set = tile_of_all % row_tiles, tile_of_all // row_tiles % sets
    channel = tile_of_all // row_tiles // sets
    member, arrival = row_tile * ROWS + tl.arange(0, ROWS), arrival_tile * ARRIVALS + tl.arange(0, ARRIVALS)
    row, live = which_set * group + member, member < group
    n = element_tile * ELEMENTS + tl.arange(0, ELEMENTS)
    units = load_arrivals(directions, which_set * count + arrival, arrival < count)[0]
    own, owned = row[:, None] * count + arrival[None, :], live[:, None] & (arrival < count)[None, :]

    gradient = tl.full((ROWS, ARRIVALS), 0, tl.float64)
    total = (tl.full((ARRIVALS, ELEMENTS), 0, tl.float64), tl.full((ARRIVALS, ELEMENTS), 0, tl.float64))
    # Registers are scarcer here than arithmetic, so nothing is hoisted, and points are loaded again.
    for start in tl.range(part * span, tl.minimum(part * span + span, cell_count), CELLS, disable_licm=True):
        cell = start + tl.arange(0, CELLS)
        scanned, gain = load_cells(cells, gains, cell_count, has_gain, cell)
        re, im = _responses(elements, size, units, scanned, ELEMENTS)
        at, mask = row[:, None] * cell_count + cell[None, :], live[:, None] & (cell < cell_count)[None, :]
        scaling = load_scaling(state, row, live)
        grad_spread = spread_gradient(spectrum, grad_variance, at, mask, gain, scaling)
        power = re * re + im * im
        gradient = dot(grad_spread, tl.trans(power * power), gradient)
        if need_geometry != 0:
            weights = tl.trans(tl.load(variances + own, owned, 0.0).to(tl.float64))
            pull = power * dot(weights, grad_spread, tl.full((ARRIVALS, CELLS), 0, tl.float64))
            scanned = load_vectors(cells + cell, cell_count, cell < cell_count)
            pull *= 4 * channel_factor(scanned, channel)[None, :]
            cosine, sine = phasors(load_vectors(elements + n * 3, 1, n < size), scanned)
            total = _times_conjugate((re * pull, -im * pull), (tl.trans(cosine), tl.trans(sine)), total)

    if (channel == 0) & (element_tile == 0):
        tl.store(by_variances + part * sets * group * count + own, gradient, owned)
    if need_geometry != 0:
        positions = load_vectors(elements + n * 3, 1, n < size)
        units, shrink = load_arrivals(directions, which_set * count + arrival, arrival < count)
        cosine, sine = phasors(units, positions)
        by_phase = -total[0] * sine - total[1] * cosine
        if channel == 0:
            slopes = [tl.sum(by_phase * position[None, :], 1) for position in positions]
            slot = (row_tile * element_tiles + element_tile) * parts + part
            pointers = by_directions + ((slot * sets + which_set) * count + arrival) * 3
            store_direction_gradient(pointers, arrival < count, slopes, units, shrink)
        pointers = (
            by_elements + (((tile_of_all * parts + part) * arrival_tiles + arrival_tile) * size + n) * 3
        )
        for axis in tl.static_range(3):
            lever = tl.where(channel == 0, units[axis], tl.where(channel == axis + 1, -1.0, 0.0))
            tl.store(pointers + axis, tl.sum(by_phase * lever[:, None], 0) * TURN, n < size)


def _tiles(job: RenderJob, cell_side: int) -> dict[str, int]:
    _, group, count = arrival_sizes(job)
    return {
        "ROWS": tile(16, group, 64),
        "ARRIVALS": tile(16, count, 256),
        "CELLS": tile(cell_side, job.cells.shape[1], 4096),
        "ELEMENTS": 16,
    }


def stream_variance(job: RenderJob, result: RenderResult) -> None:
    """Write the variances of the amplitudes that `result` holds."""
    sets, group, count = arrival_sizes(job)
    tiles = _tiles(job, 32)
    programs = sets * tiles_in(group, tiles["ROWS"]) * tiles_in(job.cells.shape[1], tiles["CELLS"])
    tensors = (job.directions, job.variances, job.elements, *result)
    _stream(programs, *tensors, *cell_arguments(job), len(job.elements), group, count, **tiles)


def streamed_scratch(job: RenderJob, channels: int) -> int:
    """Bytes of partial sums that `stream_variance_backward` needs for each spectrum of a large batch."""
    _, group, count = arrival_sizes(job)
    # For each arrival: its variance's gradient, and three coordinates for it and for each channel's elements.
    per_tile = 3 * (1 + channels) * tiles_in(len(job.elements), 16)
    return 8 * count * (1 + tiles_in(per_tile * tiles_in(group, 16), group))


def stream_variance_backward(
    job: RenderJob, given: Upstream, channels: int, gradients: RenderGradients, needs: list[bool]
) -> None:
    """Write the gradient of the variances, and add their share to those of directions and elements."""
    sets, group, count = sizes = arrival_sizes(job)
    tiles, size, geometry = _tiles(job, 16), len(job.elements), needs[0] or needs[4]
    row_tiles, arrival_tiles = tiles_in(group, tiles["ROWS"]), tiles_in(count, tiles["ARRIVALS"])
    element_tiles = tiles_in(size, tiles["ELEMENTS"]) if geometry else 1
    programs = channels * sets * row_tiles * element_tiles * arrival_tiles
    runs = split(job.cells.shape[1], tiles["CELLS"], programs)
    slots = row_tiles * runs.parts * geometry
    by_variances = job.powers.new_empty((runs.parts, sets * group, count))
    by_directions = job.powers.new_empty((slots * element_tiles, sets, count, 3))
    by_elements = job.elements.new_empty((channels * slots * sets * arrival_tiles, size, 3))
    inputs = (job.directions, job.variances, job.elements, given.spectrum, given.state, given.grad_variance)
    outputs = (by_variances, by_directions, by_elements)
    numbers = (size, *sizes, *runs, element_tiles, int(geometry))
    _stream_backward(programs * runs.parts, *inputs, *outputs, *cell_arguments(job), *numbers, **tiles)
    if needs[0]:
        gradients.directions.add_(by_directions.sum(0))
    if needs[2]:
        torch.sum(by_variances, 0, out=gradients.variances)
    if needs[4]:
        gradients.elements.add_(by_elements.sum(0))
