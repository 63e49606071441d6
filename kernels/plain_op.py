"""The shortest way to the C++ renderer, for the calls that need nothing converted, flattened or watched.

Every tensor operation in Python costs a tenth of what one spectrum does, and so does every argument of an
autograd function. This way makes no views and records three inputs.
"""

from typing import Any

import torch
from torch import Tensor

from corf_fast.kernels import backends
from corf_fast.kernels.job import RenderJob, RenderResult
from corf_fast.kernels.operators import records_gradient, watched
from corf_fast.kernels.render_op import job_gradients


def is_plain(*tensors: Any) -> bool:
    """Whether these are float32 tensors that the C++ kernels can read as they are, unwatched."""
    if watched(tensors) or not backends.HAS_CPU:
        return False
    for tensor in tensors:
        if not (
            tensor is not None
            and tensor.dtype is torch.float32
            and tensor.is_cpu
            and tensor.layout is torch.strided
            and tensor.is_contiguous()
            and not tensor.is_neg()
        ):
            return False
    return True


class _RenderPlain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: RenderJob, *inputs: Tensor) -> tuple[Tensor, ...]:
        result = backends.load("cpu").render_forward(job)
        outputs = result[: len(inputs) - 1]
        ctx.save_for_backward(*inputs, *outputs)
        ctx.geometry, ctx.rest = job[3:], result[len(outputs) :]
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    def backward(ctx: Any, grad_spectrum: Tensor | None, grad_variance: Tensor | None = None) -> Any:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        count = len(needs)
        job = RenderJob._make((*saved[:2], saved[2] if count == 3 else None, *ctx.geometry))
        result = RenderResult(*saved[count:], *ctx.rest)
        gradients = job_gradients(
            "cpu", job, result, grad_spectrum, grad_variance, [*needs, False, False, False][:5]
        )
        return None, *gradients[:count]


def render_plain(job: RenderJob) -> tuple[Tensor, Tensor | None]:
    """`render_job` for a job that is plain and not empty, whatever the number of its leading dimensions."""
    inputs = job[:2] if job.variances is None else job[:3]
    outputs = (
        _RenderPlain.apply(job, *inputs)
        if records_gradient(inputs)
        else backends.load("cpu").render_forward(job)
    )
    return outputs[0], None if job.variances is None else outputs[1]
