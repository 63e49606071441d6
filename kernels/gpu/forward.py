"""The forward pass as a sequence of launches, planned once for each shape. The host never reads a result."""

import functools
import math
from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.arrivals import accumulate
from corf_fast.kernels.gpu.basis import basis_of, power_tiles
from corf_fast.kernels.gpu.buffers import (
    COVARIANCE,
    PARTS,
    PHASES,
    RUNS,
    SERIES,
    SNAPSHOT,
    TILE,
    Buffers,
    Sizes,
)
from corf_fast.kernels.gpu.launch import PLANS, Launch, Launches, launch, split, tile, tiles_in
from corf_fast.kernels.gpu.measurements import collect
from corf_fast.kernels.gpu.normalization import finish
from corf_fast.kernels.gpu.scan import scan, scan_exactly
from corf_fast.kernels.gpu.streamed_variance import stream
from corf_fast.kernels.job import RenderJob, RenderResult, Scan
from corf_fast.kernels.operators import dense


class Shape(NamedTuple):
    """All that a plan depends on, beside the scan's sizes."""

    device: torch.device
    real: torch.dtype
    batch: torch.Size
    directions: torch.Size | None
    has_variance: bool
    measured: int
    measured_doubles: bool
    normalize: bool

    @classmethod
    def of(cls, job: RenderJob, measured: Tensor | None) -> "Shape":
        batch, real = job.outputs()
        kind = 0
        if measured is not None:
            kind = (COVARIANCE if job.snapshot is None else PHASES if job.phase_only else SNAPSHOT).value
        directions = None if job.directions is None else job.directions.shape
        doubles = measured is not None and measured.dtype is torch.complex128
        device = job.scan.cells.device
        return cls(device, real, batch, directions, job.variances is not None, kind, doubles, job.normalize)

    def sizes(self, scanned: Sizes) -> Sizes:
        """The scan's sizes with the job's."""
        batch = math.prod(self.batch)
        sets, count = (
            (1, 0) if self.directions is None else (math.prod(self.directions[:-2]), self.directions[-2])
        )
        return scanned._replace(
            batch=batch,
            group=max(batch // max(sets, 1), 1),
            count=count,
            has_variance=int(self.has_variance),
            measured=self.measured,
            measured_doubles=int(self.measured_doubles),
            normalize=int(self.normalize),
            tiles=scanned.basis_tiles,
            all_exact=int(self.real is torch.float64),
        )


def row_tile(rows: int) -> int:
    """16 rows share each harmonic that is computed or loaded. Under 4 rows, the padding costs more than that."""
    return tile(16, rows, 64) if rows >= 4 else 1


def with_scratch(n: Sizes) -> tuple[Sizes, int]:
    """`n` with the places of its regions of scratch memory, and how many float32 they take in all."""
    series = n.batch * n.slots * n.tiles
    notes_at = 3 * series
    repairs_at = notes_at + tiles_in(n.batch * n.runs * 8, 64)
    snapshots_at = repairs_at + tiles_in(n.batch * (n.runs * 2 + 4) * 2, 64)
    end = snapshots_at + tiles_in(n.batch * n.size * 4, 64) * (n.measured > COVARIANCE.value)
    return n._replace(
        exact_at=series, notes_at=notes_at, repairs_at=repairs_at, snapshots_at=snapshots_at
    ), 64 * end


def divide_arrivals(n: Sizes) -> Sizes:
    """`n` with the parts of the sum over arrivals, and a slot for each and for any measurement."""
    programs = n.batch // n.group * tiles_in(n.group, row_tile(n.group)) * n.tiles
    parts, span = split(n.count, _arrival_tile(n), programs, PARTS.value - bool(n.measured))
    return n._replace(parts=parts, part_span=span, slots=max(parts + bool(n.measured), 1))


def _arrival_tile(n: Sizes) -> int:
    return tile(32, n.count, 1024)


def accumulation(n: Sizes, real: tl.dtype) -> Launch:
    rows = row_tile(n.group)
    grid = n.batch // n.group * tiles_in(n.group, rows), n.parts, n.tiles
    return launch(accumulate, grid, n, REAL=real, ROWS=rows, ARRIVALS=_arrival_tile(n))


def streaming_tiles(n: Sizes, cells: int) -> dict[str, int]:
    return {
        "ROWS": tile(16, n.group, 64),
        "ARRIVALS": tile(16, n.count, 256),
        "CELLS": tile(cells, n.cell_count, 4096),
    }


def precisions(n: Sizes) -> tuple[tl.dtype, ...]:
    return (tl.float64,) if n.all_exact else (tl.float32, tl.float64)


@functools.lru_cache(PLANS)
def _plan(scanned: Sizes, shape: Shape, keep_state: bool) -> tuple[Launches, int]:
    """The launches, and the size of their scratch memory."""
    n = divide_arrivals(shape.sizes(scanned)._replace(keep_state=int(keep_state)))
    rows = row_tile(n.batch)
    cells, exact_cells = tile(64 if rows == 1 else 128, n.scanned, 8192), tile(64, n.scanned, 8192)
    runs, span = split(n.scanned, cells, tiles_in(n.batch, rows), RUNS.value)
    n, scratch = with_scratch(n._replace(runs=runs, run_span=span, total_slots=0 if n.all_exact else n.parts))

    steps = [] if n.all_exact else [accumulation(n, tl.float32)]
    # One row's programs add its parts themselves. For a batch, that would be more to read than the table.
    if n.measured or (rows > 1 and n.parts != 1 and not n.all_exact):
        steps.append(launch(collect, (n.batch,), n))
        n = n._replace(total_slots=1)
    if not n.all_exact:
        spread = n.tiles > n.power_tiles
        steps.append(launch(scan, (tiles_in(n.batch, rows), runs), n, ROWS=rows, CELLS=cells, SPREAD=spread))
    steps.append(accumulation(n, tl.float64))
    exact = n._replace(run_span=span * cells // exact_cells, slots=n.slots if n.parts or n.measured else 0)
    steps.append(launch(scan_exactly, (n.batch, split(runs, 1, n.batch).parts), exact, CELLS=exact_cells))

    cells = tile(1024, n.cell_count, 32768)
    parts, span = split(n.cell_count * n.normalize, cells, tiles_in(n.batch, 4))
    last = exact._replace(parts=parts, part_span=span)
    steps.append(launch(finish, (n.batch, parts + keep_state), last, CELLS=cells))
    if n.has_variance and not n.nx:
        tiles = streaming_tiles(n, 32)
        programs = (
            n.batch // n.group * tiles_in(n.group, tiles["ROWS"]) * tiles_in(n.cell_count, tiles["CELLS"])
        )
        steps += [launch(stream, (programs,), n, REAL=real, **tiles) for real in precisions(n)]
    return Launches(shape.device, steps if n.cell_count else []), scratch


def state_size(scan: Scan) -> int:
    return SERIES.value + TILE.value * power_tiles(scan.elements.shape[0], scan.nx)


def render_forward(job: RenderJob, keep_state: bool) -> RenderResult:
    directions, powers, variances, scan = job.directions, job.powers, job.variances, job.scan
    measured = job.covariance if job.snapshot is None else job.snapshot
    shape, (scanned, basis) = Shape.of(job, measured), basis_of(scan, variances is not None)
    # The streamed variance reads the state too.
    keep_state = keep_state or (variances is not None and not scan.nx)
    launches, scratch_size = _plan(scanned, shape, keep_state)

    cells = scan.cells
    spectrum = cells.new_empty(shape.batch + cells.shape[1:], dtype=shape.real)
    variance = None if variances is None else torch.empty_like(spectrum)
    state = cells.new_empty((*shape.batch, state_size(scan))) if keep_state else None
    scratch = cells.new_empty(scratch_size, dtype=torch.float32)
    launches(
        Buffers(
            spectrum if directions is None else dense(directions),
            spectrum if powers is None else dense(powers),
            spectrum if variances is None else dense(variances),
            scratch if measured is None else dense(measured),
            spectrum,
            spectrum if variance is None else variance,
            basis if state is None else state,
            scratch,
            basis,
            scan.elements.contiguous(),
            cells.contiguous(),
            basis if scan.gain is None else scan.gain.contiguous(),
        )
    )
    return RenderResult(spectrum, variance, state)
