"""The renderer as an autograd function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from corf_fast.kernels import backends, reference
from corf_fast.kernels.job import RenderJob, RenderResult, empty_gradients, empty_result
from corf_fast.kernels.operators import (
    Kernel,
    define,
    dense,
    first_order,
    recorder,
    records_gradient,
    watched,
    watched_backward,
)

_JOB = (
    "Tensor directions, Tensor powers, Tensor? variances, Tensor? covariance, Tensor elements, "
    "Tensor cells, Tensor? gain, int nx, int fold, bool normalize"
)
_FIELDS = len(RenderJob._fields)
_TENSORS = 7  # A job's tensors come first,
_DIFFERENTIABLE = 5  # and these of them have gradients.


def _dense_job(fields: Sequence[Any]) -> RenderJob:
    for tensor in fields[:_TENSORS]:
        if tensor is not None and (tensor.is_neg() or not tensor.is_contiguous()):
            return RenderJob._make(dense(f) if isinstance(f, Tensor) else f for f in fields[:_FIELDS])
    return RenderJob._make(fields[:_FIELDS])


def _forward(backend: str, *fields: Any) -> tuple[Tensor, ...]:
    job = _dense_job(fields)
    if job.powers.shape[0] == 0 or job.cells.shape[1] == 0:
        return tuple(empty_result(job, backend))
    return tuple(backends.load(backend).render_forward(job))


def _backward(backend: str, needs: list[bool], *fields: Any) -> tuple[Tensor, ...]:
    job = _dense_job(fields)
    result = RenderResult._make(map(dense, fields[_FIELDS : _FIELDS + 3]))
    gradients = [None if tensor is None else dense(tensor) for tensor in fields[_FIELDS + 3 :]]
    if result.spectrum.numel() == 0:
        return tuple(gradient.zero_() for gradient in empty_gradients(job, needs))
    return tuple(backends.load(backend).render_backward(job, result, *gradients, needs))


def _forward_batched(operator: Kernel, size: int, dims: Sequence[Any], args: Sequence[Any]) -> Any:
    """Fold a `vmap` dimension into the batch, unless the geometry varies along it."""
    if any(dim is not None for dim in dims[5:]):
        return None
    batch = args[2].shape[1 if dims[2] == 0 else 0]
    rows = [
        t if t is None else (t.expand(size, *t.shape) if dim is None else t.movedim(dim, 0)).flatten(0, 1)
        for t, dim in zip(args[1:5], dims[1:5], strict=True)
    ]
    if dims[1] is None and args[1].shape[0] == 1:
        rows[0] = args[1]
    spectrum, variance, state = operator(args[0], *rows, *args[5:])
    variance = variance.expand(size, 0) if args[3] is None else variance.unflatten(0, (size, batch))
    return spectrum.unflatten(0, (size, batch)), variance, state.unflatten(0, (size, batch))


_forward_operator = define(
    f"render(str backend, {_JOB}) -> (Tensor, Tensor, Tensor)",
    _forward,
    lambda backend, *fields: tuple(empty_result(RenderJob._make(fields), backend)),
    _forward_batched,
)
_backward_operator = define(
    f"render_backward(str backend, bool[] needs, {_JOB}, Tensor spectrum, Tensor variance, Tensor state, "
    "Tensor? grad_spectrum, Tensor? grad_variance) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _backward,
    lambda backend, needs, *fields: tuple(empty_gradients(RenderJob._make(fields[:_FIELDS]), needs)),
)


def job_gradients(
    backend: str,
    job: RenderJob,
    result: RenderResult,
    grad_spectrum: Tensor | None,
    grad_variance: Tensor | None,
    needs: list[bool],
) -> list[Tensor | None]:
    """The gradients of the job's first five fields, or None where `needs` does not ask for one."""
    inputs: Any = job[:_TENSORS]
    settings = job[_TENSORS:]
    incoming = grad_spectrum, None if job.variances is None else grad_variance

    def kernel(*tensors: Tensor | None) -> Any:
        run = _backward_operator if watched_backward(tensors[-2:]) else _backward
        return run(backend, needs, *tensors[:_TENSORS], *settings, *tensors[_TENSORS:])

    gradients = first_order(kernel, *inputs, *result, *incoming)
    return [gradient if need else None for gradient, need in zip(gradients, needs, strict=True)]


class _Render(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(  # The compiler counts these parameters, so they cannot be *args.
        backend: str,
        directions: Tensor,
        powers: Tensor,
        variances: Tensor | None,
        covariance: Tensor | None,
        elements: Tensor,
        cells: Tensor,
        gain: Tensor | None,
        nx: int,
        fold: int,
        normalize: bool,
    ) -> Any:
        tensors = directions, powers, variances, covariance, elements, cells, gain
        return _forward_operator(backend, *tensors, nx, fold, normalize)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.backend, ctx.settings = inputs[0], inputs[1 + _TENSORS :]
        ctx.save_for_backward(*inputs[1 : 1 + _TENSORS], *output)
        ctx.mark_non_differentiable(output[2])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad_spectrum: Tensor | None, grad_variance: Tensor | None, _: Any) -> Any:
        saved, needs = ctx.saved_tensors, list(ctx.needs_input_grad[1 : 1 + _DIFFERENTIABLE])
        job, result = (
            RenderJob._make((*saved[:_TENSORS], *ctx.settings)),
            RenderResult._make(saved[_TENSORS:]),
        )
        gradients = job_gradients(ctx.backend, job, result, grad_spectrum, grad_variance, needs)
        return None, *gradients, *[None] * (_FIELDS - _DIFFERENTIABLE)


_record = recorder(_Render, _forward)


def render_job(job: RenderJob, backend: str) -> tuple[Tensor, Tensor | None]:
    """The job's spectra [B, C], and their variance [B, C] if it has `variances`."""
    backend = backends.choose(backend, job.powers.device)
    if backend == "torch":
        return reference.render(job)
    tensors: Any = job[:_DIFFERENTIABLE]
    run = _Render.apply if watched(tensors) else _record if records_gradient(tensors) else _forward
    spectrum, variance, _ = run(backend, *job)
    return spectrum, None if job.variances is None else variance
