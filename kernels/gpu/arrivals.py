"""From arrivals to lags, r(d) = Σ_k m_k exp(+j 2π d·u_k), and back.

Both ways are matrix products whose phasors are made in registers, once for all the rows of a tile, which
share their directions. They run in float64: a null is only as deep as these sums are exact.
"""

import torch
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.lags import LAG_BLOCK, Lags, describe_lags
from corf_fast.kernels.gpu.launch import kernel, program_index, split, tile, tiles_in
from corf_fast.kernels.gpu.series import Series, store_terms
from corf_fast.kernels.gpu.steering import (
    channel_factor,
    dot,
    load_arrivals,
    load_vectors,
    phasors,
    store_direction_gradient,
)
from corf_fast.kernels.job import RenderGradients, RenderJob


@kernel(warps=2)
def _accumulate(
    first: tl.int64, directions: tl.tensor, powers: tl.tensor, variances: tl.tensor, elements: tl.tensor,
    partials: tl.tensor, size: tl.int32, nx: tl.int32, power_lags: tl.int32, all_lags: tl.int32,
    sets: tl.int64, group: tl.int64, count: tl.int64, parts: tl.int32, span: tl.int64,
    ROWS: tl.constexpr, ARRIVALS: tl.constexpr, LAGS: tl.constexpr,
) -> None:  # fmt: skip
    """A program sums one run of arrivals for one channel, tile of rows and block of lags."""
    outer, part, block = program_index(first, all_lags // LAGS, parts)
    row_tiles = (group + ROWS - 1) // ROWS
    channel, which_set = outer // row_tiles // sets, outer // row_tiles % sets
    member = outer % row_tiles * ROWS + tl.arange(0, ROWS)
    row, live = which_set * group + member, member < group
    offsets, _ = describe_lags(elements, block * LAGS, size, nx, power_lags, LAGS)
    source = powers if block * LAGS < power_lags else variances

    re = tl.full((ROWS, LAGS), 0, tl.float64)
    im = tl.full((ROWS, LAGS), 0, tl.float64)
    for start in range(part * span, tl.minimum(part * span + span, count), ARRIVALS):
        arrival = start + tl.arange(0, ARRIVALS)
        units, shrink = load_arrivals(directions, which_set * count + arrival, arrival < count)
        at, mask = row[:, None] * count + arrival[None, :], live[:, None] & (arrival < count)[None, :]
        weights = tl.load(source + at, mask, 0.0)
        bad = (weights < 0) | ((shrink == 0)[None, :] & (weights != 0))
        weights = (
            tl.where(bad, float("nan"), weights).to(tl.float64) * channel_factor(units, channel)[None, :]
        )
        cosine, sine = phasors(offsets, units)
        re = dot(weights, tl.trans(cosine), re)
        im = dot(weights, tl.trans(sine), im)
    slot = (channel * sets * group + row) * parts + part
    store_terms(partials, slot, live, block * LAGS + tl.arange(0, LAGS), all_lags, re, im)


@kernel(warps=4)
def _accumulate_backward(
    first: tl.int64, directions: tl.tensor, powers: tl.tensor, variances: tl.tensor,
    terms: tl.tensor, table: tl.tensor,
    grad_directions: tl.tensor, grad_powers: tl.tensor, grad_variances: tl.tensor,
    power_lags: tl.int32, all_lags: tl.int32,
    sets: tl.int64, group: tl.int64, count: tl.int64, parts: tl.int32, span: tl.int64,
    need_directions: tl.int32, need_powers: tl.int32, need_variances: tl.int32,
    ROWS: tl.constexpr, ARRIVALS: tl.constexpr, LAGS: tl.constexpr,
) -> None:  # fmt: skip
    """A program evaluates the gradient's series and its slope at a tile of arrivals, for one run of rows."""
    which_set, part, arrival_tile = program_index(first, (count + ARRIVALS - 1) // ARRIVALS, parts)
    arrival = arrival_tile * ARRIVALS + tl.arange(0, ARRIVALS)
    units, shrink = load_arrivals(directions, which_set * count + arrival, arrival < count)

    zero = tl.full((LAGS, ARRIVALS), 0, tl.float64)
    x, y, z = zero, zero, zero
    for start in range(part * span, tl.minimum(part * span + span, group), ROWS):
        member = start + tl.arange(0, ROWS)
        row, live = which_set * group + member, (member < group)[:, None]
        at, mask = row[:, None] * count + arrival[None, :], live & (arrival < count)[None, :]
        for fourth in range(tl.where(all_lags > power_lags, 2, 1)):
            weights = tl.load((powers if fourth == 0 else variances) + at, mask, 0.0).to(tl.float64)
            gradient = tl.full((ROWS, ARRIVALS), 0, tl.float64)
            for first_lag in range(fourth * power_lags, power_lags + fourth * (all_lags - power_lags), LAGS):
                lag = first_lag + tl.arange(0, LAGS)
                offsets = load_vectors(table + lag, all_lags, True)
                cosine, sine = phasors(offsets, units)
                pointers = terms + row[:, None] * 2 * all_lags + lag[None, :]
                re, im = tl.load(pointers, live, 0.0), tl.load(pointers + all_lags, live, 0.0)
                gradient = dot(im, sine, dot(re, cosine, gradient))
                if need_directions != 0:
                    slope = cosine * dot(tl.trans(im), weights, zero)
                    slope -= sine * dot(tl.trans(re), weights, zero)
                    x += slope * offsets[0][:, None]
                    y += slope * offsets[1][:, None]
                    z += slope * offsets[2][:, None]
            if (need_powers if fourth == 0 else need_variances) != 0:
                tl.store((grad_powers if fourth == 0 else grad_variances) + at, gradient, mask)
    if need_directions != 0:
        pointers = grad_directions + ((part * sets + which_set) * count + arrival) * 3
        slopes = (tl.sum(x, 0), tl.sum(y, 0), tl.sum(z, 0))
        store_direction_gradient(pointers, arrival < count, slopes, units, shrink)


def arrival_sizes(job: RenderJob) -> tuple[int, int, int]:
    """The number of sets of directions, the spectra that share each, and the arrivals in each."""
    sets, count, _ = job.directions.shape
    return sets, len(job.powers) // sets, count


def _inputs(job: RenderJob) -> tuple[Tensor, Tensor, Tensor]:
    return job.directions, job.powers, job.powers if job.variances is None else job.variances


def accumulate(job: RenderJob, lags: Lags, channels: int) -> Tensor:
    """Partial sums [channels * B, parts, 2, L] of the powers' and variances' moments."""
    sets, group, count = sizes = arrival_sizes(job)
    tiles = {"ROWS": tile(16, group, 256), "ARRIVALS": tile(16, count, 4096), "LAGS": LAG_BLOCK}
    programs = channels * sets * tiles_in(group, tiles["ROWS"]) * (lags.all_lags // LAG_BLOCK)
    runs = split(count, tiles["ARRIVALS"], programs)
    partials = job.elements.new_empty((channels * sets * group, runs.parts, 2, lags.all_lags))
    _accumulate(programs * runs.parts, *_inputs(job), job.elements, partials, *lags, *sizes, *runs, **tiles)
    return partials


def accumulate_backward(
    job: RenderJob, lags: Lags, series: Series, gradients: RenderGradients, needs: list[bool]
) -> None:
    """Write the needed gradients of directions and powers, and of variances if they have lags."""
    sets, group, count = sizes = arrival_sizes(job)
    tiles = {"ROWS": tile(16, group, 256), "ARRIVALS": tile(16, count, 4096), "LAGS": tile(16, 32, 32)}
    programs = sets * tiles_in(count, tiles["ARRIVALS"])
    runs = split(group, tiles["ROWS"], programs)
    shared = needs[0] and runs.parts > 1
    partials = job.directions.new_empty((runs.parts, sets, count, 3)) if shared else gradients.directions
    tensors = (*_inputs(job), series.terms, series.table, partials, gradients.powers, gradients.variances)
    _accumulate_backward(
        programs * runs.parts, *tensors, *lags[2:], *sizes, *runs, *map(int, needs[:3]), **tiles
    )
    if shared:
        torch.sum(partials, 0, out=gradients.directions)
