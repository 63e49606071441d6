"""The renderer's two passes as sequences of launches. The host never reads a result."""

from collections.abc import Iterator

import torch
from torch import Tensor

from corf_fast.kernels.gpu.arrivals import accumulate, accumulate_backward, arrival_sizes
from corf_fast.kernels.gpu.lags import Lags, list_lags
from corf_fast.kernels.gpu.normalization import Upstream, normalize, upstream
from corf_fast.kernels.gpu.pairs import move_elements, unfold
from corf_fast.kernels.gpu.scan import scan, scan_backward
from corf_fast.kernels.gpu.series import collect
from corf_fast.kernels.gpu.streamed_variance import (
    stream_variance,
    stream_variance_backward,
    streamed_scratch,
)
from corf_fast.kernels.job import RenderGradients, RenderJob, RenderResult, empty_gradients, empty_result

# A batch whose series would take more than this runs in pieces. Splitting sums to fill the GPU adds up to
# 16 MiB, whatever the batch.
SCRATCH_BYTES = 32 << 20
# A complex term as a partial sum, collected, and rounded to float32.
_BYTES_PER_LAG = 16 + 16 + 8


def render_forward(job: RenderJob) -> RenderResult:
    result = empty_result(job, "triton")
    lags = list_lags(len(job.elements), job.nx, job.variances is not None)
    most = SCRATCH_BYTES // (lags.all_lags * _BYTES_PER_LAG)
    if len(job.powers) <= most:
        _forward(job, lags, result)
    else:
        for piece, _, rows in _pieces(job, most):
            _forward(piece, lags, RenderResult(*(tensor[rows] for tensor in result)))
    return result


def _forward(job: RenderJob, lags: Lags, result: RenderResult) -> None:
    series = collect(job, lags, accumulate(job, lags, 1), job.covariance, result.state)
    extremes = scan(job, lags, series, result)
    if job.variances is not None and job.nx == 0:
        stream_variance(job, result)
    if job.normalize:
        normalize(result, extremes)


def render_backward(
    job: RenderJob,
    result: RenderResult,
    grad_spectrum: Tensor | None,
    grad_variance: Tensor | None,
    needs: list[bool],
) -> RenderGradients:
    gradients = empty_gradients(job, needs)
    if grad_variance is None:
        gradients.variances.zero_()
    lags = list_lags(len(job.elements), job.nx, grad_variance is not None and job.nx > 0)
    row_bytes = lags.all_lags * _BYTES_PER_LAG * _channels(needs)
    if needs[4]:  # The forward series is made again.
        row_bytes *= 2
    if grad_variance is not None and job.nx == 0:
        row_bytes += streamed_scratch(job, _channels(needs))
    most = SCRATCH_BYTES // row_bytes
    if len(job.powers) <= most:
        _backward(job, lags, upstream(result, grad_spectrum, grad_variance), gradients, needs)
        return gradients

    gradients.directions.zero_()
    gradients.elements.zero_()
    for piece, sets, rows in _pieces(job, most):
        outputs = RenderResult(*(tensor[rows] for tensor in result))
        given = upstream(outputs, _rows(grad_spectrum, rows), _rows(grad_variance, rows))
        # Pieces share the elements and may share one set of directions, so those are summed here.
        directions = gradients.directions[sets]
        shared = len(directions) == 1
        own = RenderGradients(
            torch.empty_like(directions) if shared else directions,
            gradients.powers[rows],
            gradients.variances[rows],
            gradients.covariance[rows],
            torch.empty_like(gradients.elements),
        )
        _backward(piece, lags, given, own, needs)
        gradients.elements.add_(own.elements)
        if shared:
            directions.add_(own.directions)
    return gradients


def _channels(needs: list[bool]) -> int:
    """The elements' gradient needs every sum weighted by x, y and z as well."""
    return 4 if needs[4] else 1


def _backward(
    job: RenderJob, lags: Lags, given: Upstream, gradients: RenderGradients, needs: list[bool]
) -> None:
    channels = _channels(needs)
    series = collect(job, lags, scan_backward(job, lags, given, channels))
    if any(needs[:3]):
        accumulate_backward(job, lags, series, gradients, needs)
    if needs[3]:
        unfold(lags, series, gradients.covariance)
    if needs[4]:
        moments = collect(job, lags, accumulate(job, lags, channels), job.covariance)
        move_elements(lags, moments, series, gradients.elements)
    if given.has_grad_variance and job.nx == 0 and (needs[0] or needs[2] or needs[4]):
        stream_variance_backward(job, given, channels, gradients, needs)


def _pieces(job: RenderJob, most: int) -> Iterator[tuple[RenderJob, slice, slice]]:
    """Jobs of up to `most` rows, with their sets and rows in `job`: whole sets, or else parts of one."""
    set_count, group, _ = arrival_sizes(job)
    most = max(most, 1)
    step = max(most // group, 1)
    for first in range(0, set_count, step):
        sets = slice(first, min(first + step, set_count))
        for start in range(sets.start * group, sets.stop * group, most):
            rows = slice(start, min(start + most, sets.stop * group))
            piece = job._replace(
                directions=job.directions[sets],
                powers=job.powers[rows],
                variances=_rows(job.variances, rows),
                covariance=_rows(job.covariance, rows),
            )
            yield piece, sets, rows


def _rows(tensor: Tensor | None, rows: slice) -> Tensor | None:
    return None if tensor is None else tensor[rows]
