"""From the gradients of a spectrum and its variance to that of their series."""

import triton
import triton.language as tl

from corf_fast.kernels.gpu.basis import cell_harmonics, load_cells
from corf_fast.kernels.gpu.buffers import TERMS, Harmonics, is_exact, load_scaling, region, series_at
from corf_fast.kernels.gpu.folding import image_cell, load_gain, to_harmonics
from corf_fast.kernels.gpu.harmonics import channel_factor
from corf_fast.kernels.gpu.launch import only_if, product, program_x
from corf_fast.kernels.gpu.repair import notes_at

# Float32 may have misplaced an extreme among the cells that come this close to 0 or 1: its rounding, 1e-7,
# magnified by the hundred that normalising is allowed.
NEAR_EXTREME = tl.constexpr(1e-5)


@triton.jit
def sums_at(at: tl.tuple, n: tl.tuple, row: tl.tensor, REAL: tl.constexpr) -> tl.tensor:
    """Pointers to a row's [2, runs] sums for the gradients of its extremes. They follow its first four notes."""
    return (notes_at(at, n, row) + 4 * n.runs).to(tl.pointer_type(REAL))


@triton.jit
def near_at(at: tl.tuple, n: tl.tuple, row: tl.tensor) -> tl.tensor:
    """Pointers to a row's [4, runs]: the first and last scanned cell near its minimum, then its maximum."""
    return region(at, n.notes_at, tl.int32) + row * n.runs * 8


@triton.jit
def project(
    at: tl.tuple, n: tl.tuple, images: Harmonics, tile: tl.tensor, cell: tl.tensor, total: Harmonics
) -> Harmonics:
    """`total` [rows, 16] plus the sums of one tile's harmonics, weighted by `images` [rows, cells]."""
    REAL: tl.constexpr = total[0].dtype
    a, b, c, d = to_harmonics(images)
    if tl.float64 == REAL:
        if n.channel != 0:  # Elements that have a gradient give no symmetry, so there is one image.
            lever = channel_factor(load_cells(at, n, cell, REAL), n.channel)
            a, b, c, d = a * lever, b * lever, c * lever, d * lever
    weights, f = (a, b, c, d), cell_harmonics(at, n, tile, cell, REAL)
    return [product(weights[h], tl.trans(f[h]), total[h]) for h in (0, 1, 2, 3)]


@triton.jit
def _image_gradient(
    at: tl.tuple, n: tl.tuple, row: tl.tensor, live: tl.tensor, cell: tl.tensor, spread: tl.tensor,
    scaling: tl.tuple, tallies: tl.tuple, IMAGE: tl.constexpr,
) -> tuple[tl.tensor, tl.tuple]:  # fmt: skip
    """The gradient of the power or the spread in one image [rows, cells], with the extremes held fixed.

    `tallies` grow by what the extremes' own gradients need: Σ g, Σ (g output + 2 g' variance), and a bit for
    each extreme that a cell is near.
    """
    low, factor, extent = scaling
    shift, stretch, near = tallies
    REAL: tl.constexpr = low.dtype
    gradient = tl.zeros(shift.shape, REAL)
    if IMAGE < n.images:
        place, inside = image_cell(n, cell, IMAGE)
        gain, mask = load_gain(at, n, place, inside, REAL), live & inside
        place = row * n.cell_count + place
        output = tl.load(at.spectrum + place, mask, 0.5)
        near |= tl.where(output <= NEAR_EXTREME, 1, tl.where(1 - output <= NEAR_EXTREME, 2, 0))
        output = output.to(REAL)
        upstream = tl.load(at.grad_spectrum + place, only_if(n.has_grad_spectrum != 0, mask), 0.0).to(REAL)
        amplitude = low + output * extent
        half_inverse = tl.where(amplitude == 0, 0.0, 0.5 / amplitude)
        shift, stretch = shift + upstream, stretch + upstream * output
        gradient = upstream * factor
        if n.has_grad_variance != 0:
            of_variance = tl.load(at.grad_variance + place, mask, 0.0).to(REAL)
            doubled = 2 * of_variance * tl.load(at.variance + place, mask, 0.0).to(REAL)
            stretch += doubled
            of_spread = of_variance * (half_inverse * gain * factor) * factor
            gradient = tl.where(spread, of_spread, gradient - 2 * doubled * half_inverse)
        gradient = tl.where(mask, gradient * half_inverse * gain, 0.0)
    return gradient, (shift, stretch, near)


@triton.jit
def _widened(
    n: tl.tuple, first: tl.tensor, last: tl.tensor, cell: tl.tensor, marked: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The range of cells from `first` to `last` [rows, 1], grown to hold the marked ones."""
    first = tl.minimum(first, tl.min(tl.where(marked != 0, cell, n.scanned), 1)[:, None])
    return first, tl.maximum(last, tl.max(tl.where(marked != 0, cell, -1), 1)[:, None])


@triton.jit
def _sum_run(
    at: tl.tuple, n: tl.tuple, row: tl.tensor, live: tl.tensor, span: tl.tensor,
    REAL: tl.constexpr, CELLS: tl.constexpr,
) -> None:  # fmt: skip
    """Store this program's partial series for rows [rows, 1], over a run of `span` tiles."""
    ROWS: tl.constexpr = row.shape[0]
    run, tile = tl.program_id(1), tl.program_id(2)
    low, factor = load_scaling(at, n, row, live, REAL)
    scaling, spread = (low, factor, tl.where(factor == 0, 0.0, 1 / factor)), tile >= n.power_tiles
    a = tl.zeros((ROWS, TERMS), REAL)
    b, c, d = a, a, a
    shifts, stretches = tl.zeros((ROWS, 1), REAL), tl.zeros((ROWS, 1), REAL)
    first_low, last_low = tl.zeros((ROWS, 1), tl.int32) + n.scanned, tl.full((ROWS, 1), -1, tl.int32)
    first_high, last_high = first_low, last_low
    start = run * span * CELLS
    for begin in range(start, tl.minimum(start + span * CELLS, n.scanned), CELLS):
        cell, zero = begin + tl.arange(0, CELLS)[None, :], tl.zeros((ROWS, CELLS), REAL)
        tallies = zero, zero, tl.zeros((ROWS, CELLS), tl.int32)
        g0, tallies = _image_gradient(at, n, row, live, cell, spread, scaling, tallies, 0)
        g1, tallies = _image_gradient(at, n, row, live, cell, spread, scaling, tallies, 1)
        g2, tallies = _image_gradient(at, n, row, live, cell, spread, scaling, tallies, 2)
        g3, tallies = _image_gradient(at, n, row, live, cell, spread, scaling, tallies, 3)
        if (tile == 0) & (n.normalize != 0):
            shifts += tl.sum(tallies[0], 1)[:, None]
            stretches += tl.sum(tallies[1], 1)[:, None]
            if tl.max(tallies[2]) != 0:
                first_low, last_low = _widened(n, first_low, last_low, cell, tallies[2] & 1)
                first_high, last_high = _widened(n, first_high, last_high, cell, tallies[2] & 2)
        a, b, c, d = project(at, n, (g0, g1, g2, g3), tile, cell, (a, b, c, d))

    pointers, sums = series_at(at, n, row, run, tile, REAL) + tl.arange(0, TERMS)[None, :], (a, b, c, d)
    for h in tl.static_range(4):
        tl.store(pointers + h * TERMS, sums[h], live)
    if tile == 0:
        tl.store(sums_at(at, n, row, REAL) + run, shifts, live)
        tl.store(sums_at(at, n, row, REAL) + n.runs + run, stretches, live)
        bounds = first_low, last_low, first_high, last_high
        for line in tl.static_range(4):
            tl.store(near_at(at, n, row) + line * n.runs + run, bounds[line], live)


@triton.jit
def scan_backward(
    first: tl.tensor, at: tl.tuple, n: tl.tuple, ROWS: tl.constexpr, CELLS: tl.constexpr
) -> None:
    """A program sums one run of scanned cells into one tile of terms, for one tile of rows.

    Rows that the forward pass repaired are taken one at a time in float64.
    """
    begin, member = program_x(first) * ROWS, tl.arange(0, ROWS)[:, None]
    row = begin + member
    live = row < n.batch
    exact = is_exact(at, n, row, live)
    exact_count = tl.sum(exact.to(tl.int32))
    if at.spectrum.dtype.element_ty == tl.float32:
        if exact_count < tl.minimum(n.batch - begin, ROWS):
            _sum_run(at, n, row, live & ~exact, n.run_span, tl.float32, CELLS)
    for _ in range(exact_count):
        chosen = tl.min(tl.where(exact, member, ROWS))
        exact &= member != chosen
        one = tl.zeros((1, 1), tl.int64) + begin + chosen
        _sum_run(at, n, one, one >= 0, n.run_span, tl.float64, CELLS)
