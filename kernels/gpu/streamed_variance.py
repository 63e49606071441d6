"""The variance of an array that is no lattice: Q(u) = Σ_k v_k |Z_k(u)|⁴ with Z_k(u) = a(u)ᴴ a_k.

Such an array has about N⁴ / 8 fourth-order lags, so Z is made a tile at a time instead, in float64
registers, and is used for all the rows of a tile, which share their directions.
"""

import torch
import triton
import triton.language as tl

from corf_fast.kernels.gpu.arrivals import arrival_sizes
from corf_fast.kernels.gpu.cells import amplitude_variance, cell_arguments, load_cells, spread_gradient
from corf_fast.kernels.gpu.launch import kernel, program_index, split, tile, tiles_in
from corf_fast.kernels.gpu.normalization import Upstream, load_scaling
from corf_fast.kernels.gpu.state import COLUMNS, SPREAD_FLOOR
from corf_fast.kernels.gpu.steering import (
    TURN,
    Vectors,
    dot,
    load_arrivals,
    load_vectors,
    phasors,
    store_direction_gradient,
)
from corf_fast.kernels.job import RenderGradients, RenderJob, RenderResult

Complex = tuple[tl.tensor, tl.tensor]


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
        cosine, sine = phasors(arrivals, positions)
        incoming = (tl.where((n < size)[None, :], cosine, 0.0), sine)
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
    which_set, row_tile, cell_tile = program_index(first, (cell_count + CELLS - 1) // CELLS, (group + ROWS - 1) // ROWS)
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
    tl.store(variance + at, amplitude_variance(spread, floor, gain, tl.load(spectrum + at, mask, 0.0)), mask)


@kernel(warps=4)
def _stream_backward(
    first: tl.int64, directions: tl.tensor, variances: tl.tensor, elements: tl.tensor,
    spectrum: tl.tensor, variance: tl.tensor, state: tl.tensor, grad_variance: tl.tensor,
    by_variances: tl.tensor, by_directions: tl.tensor, by_elements: tl.tensor,
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.int64, has_gain: tl.int32,
    size: tl.int32, sets: tl.int64, group: tl.int64, count: tl.int64,
    parts: tl.int32, span: tl.int64, element_tiles: tl.int32, need_geometry: tl.int32,
    ROWS: tl.constexpr, ARRIVALS: tl.constexpr, CELLS: tl.constexpr, ELEMENTS: tl.constexpr,
) -> None:  # fmt: skip
    """A program streams one run of cells past one tile of rows, arrivals and elements.

    Z sums the phasors exp(j 2π p_n·(u_k - u)). With Y = 4 |Z|² Z Σ_rows v ∂L/∂Q, the gradient of one phase
    is Im(Y · conj(phasor)). Summed over cells it moves the arrivals; the elements feel both sums.
    """
    arrival_tiles, row_tiles = (count + ARRIVALS - 1) // ARRIVALS, (group + ROWS - 1) // ROWS
    outer, part, arrival_tile = program_index(first, arrival_tiles, parts)
    element_tile, row_tile = outer % element_tiles, outer // element_tiles % row_tiles
    which_set = outer // element_tiles // row_tiles
    member, arrival = row_tile * ROWS + tl.arange(0, ROWS), arrival_tile * ARRIVALS + tl.arange(0, ARRIVALS)
    row, live = which_set * group + member, member < group
    n = element_tile * ELEMENTS + tl.arange(0, ELEMENTS)
    positions = load_vectors(elements + n * 3, 1, n < size)
    units, shrink = load_arrivals(directions, which_set * count + arrival, arrival < count)
    incoming = phasors(positions, units)
    own, owned = row[:, None] * count + arrival[None, :], live[:, None] & (arrival < count)[None, :]
    weights = tl.load(variances + own, owned, 0.0).to(tl.float64)
    scaling = load_scaling(state, row, live)

    gradient = tl.full((ROWS, ARRIVALS), 0, tl.float64)
    over_cells = (tl.full((ELEMENTS, ARRIVALS), 0, tl.float64), tl.full((ELEMENTS, ARRIVALS), 0, tl.float64))
    zero = tl.full((ELEMENTS, CELLS), 0, tl.float64)
    x, y, z = zero, zero, zero
    for start in range(part * span, tl.minimum(part * span + span, cell_count), CELLS):
        cell = start + tl.arange(0, CELLS)
        scanned, gain = load_cells(cells, gains, cell_count, has_gain, cell)
        at, mask = row[:, None] * cell_count + cell[None, :], live[:, None] & (cell < cell_count)[None, :]
        grad_spread = spread_gradient(spectrum, variance, grad_variance, at, mask, gain, scaling)
        re, im = _responses(elements, size, units, scanned, ELEMENTS)
        power = re * re + im * im
        gradient = dot(grad_spread, tl.trans(power * power), gradient)
        if need_geometry != 0:
            pull = 4 * power * dot(tl.trans(weights), grad_spread, tl.full((ARRIVALS, CELLS), 0, tl.float64))
            re, im = re * pull, im * pull
            cosine, sine = phasors(positions, scanned)
            over_cells = _times_conjugate((cosine, -sine), (tl.trans(re), tl.trans(im)), over_cells)
            over_arrivals = _times_conjugate(incoming, (re, im), (zero, zero))
            by_cell = over_arrivals[0] * sine - over_arrivals[1] * cosine
            x += by_cell * scanned[0][None, :]
            y += by_cell * scanned[1][None, :]
            z += by_cell * scanned[2][None, :]

    if element_tile == 0:
        tl.store(by_variances + part * sets * group * count + own, gradient, owned)
    if need_geometry != 0:
        by_arrival = -over_cells[0] * incoming[1] - over_cells[1] * incoming[0]
        slot = (row_tile * element_tiles + element_tile) * parts + part
        slopes = (
            tl.sum(by_arrival * positions[0][:, None], 0),
            tl.sum(by_arrival * positions[1][:, None], 0),
            tl.sum(by_arrival * positions[2][:, None], 0),
        )
        pointers = by_directions + ((slot * sets + which_set) * count + arrival) * 3
        store_direction_gradient(pointers, arrival < count, slopes, units, shrink)
        slot = ((which_set * row_tiles + row_tile) * parts + part) * arrival_tiles + arrival_tile
        from_cells = (x, y, z)
        for axis in tl.static_range(3):
            total = tl.sum(by_arrival * units[axis][None, :], 1) - tl.sum(from_cells[axis], 1)
            tl.store(by_elements + (slot * size + n) * 3 + axis, total * TURN, n < size)


def _tiles(job: RenderJob, side: int) -> dict[str, int]:
    _, group, count = arrival_sizes(job)
    return {
        "ROWS": tile(16, group, 64),
        "ARRIVALS": tile(side, count, 256),
        "CELLS": tile(side, job.cells.shape[1], 4096),
        "ELEMENTS": 16,
    }


def stream_variance(job: RenderJob, result: RenderResult) -> None:
    """Write the variances of the amplitudes that `result` holds."""
    sets, group, count = arrival_sizes(job)
    tiles = _tiles(job, 32)
    programs = sets * tiles_in(group, tiles["ROWS"]) * tiles_in(job.cells.shape[1], tiles["CELLS"])
    tensors = (job.directions, job.variances, job.elements, *result)
    _stream(programs, *tensors, *cell_arguments(job), len(job.elements), group, count, **tiles)


def streamed_scratch(job: RenderJob) -> int:
    """Bytes of partial sums that `stream_variance_backward` needs for each spectrum of a large batch."""
    _, group, count = arrival_sizes(job)
    return 8 * count * (1 + 6 * tiles_in(len(job.elements), 16) * tiles_in(group, 16) // group + 1)


def stream_variance_backward(
    job: RenderJob, given: Upstream, gradients: RenderGradients, needs: list[bool]
) -> None:
    """Write the gradient of the variances, and add their share to those of directions and elements."""
    sets, group, count = sizes = arrival_sizes(job)
    tiles, size, geometry = _tiles(job, 16), len(job.elements), needs[0] or needs[4]
    row_tiles, arrival_tiles = tiles_in(group, tiles["ROWS"]), tiles_in(count, tiles["ARRIVALS"])
    element_tiles = tiles_in(size, tiles["ELEMENTS"]) if geometry else 1
    programs = sets * row_tiles * element_tiles * arrival_tiles
    runs = split(job.cells.shape[1], tiles["CELLS"], programs)
    slots = row_tiles * runs.parts * geometry
    by_variances = job.powers.new_empty((runs.parts, sets * group, count))
    by_directions = job.powers.new_empty((slots * element_tiles, sets, count, 3))
    by_elements = job.elements.new_empty((slots * sets * arrival_tiles, size, 3))
    inputs = (job.directions, job.variances, job.elements, *given[:3], given.grad_variance)
    outputs = (by_variances, by_directions, by_elements)
    numbers = (size, *sizes, *runs, element_tiles, int(geometry))
    _stream_backward(programs * runs.parts, *inputs, *outputs, *cell_arguments(job), *numbers, **tiles)
    if needs[0]:
        gradients.directions.add_(by_directions.sum(0))
    if needs[2]:
        torch.sum(by_variances, 0, out=gradients.variances)
    if needs[4]:
        gradients.elements.add_(by_elements.sum(0))
