"""The shortest way to the C++ renderer, for float32 calls that need nothing converted, flattened or watched.

A kernel leaves the caches cold, and then each Python call costs a tenth of what one spectrum does.
So the compiled module checks the tensors and makes the outputs, in `cpu/plain_call.hpp`.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from corf_fast.kernels import backends
from corf_fast.kernels.job import RenderJob, RenderResult
from corf_fast.kernels.operators import records_gradient, watched
from corf_fast.kernels.render_op import job_gradients

if backends.HAS_CPU:
    from corf_fast.kernels.cpu import native, plain_geometry

Geometry = tuple[Tensor, Tensor, Tensor | None, int, int]
Outputs = tuple[Tensor, Tensor | None]


class PlainScan(NamedTuple):
    """The geometry fields of a `RenderJob`, which must never change, and the module's pointers into them."""

    geometry: Geometry
    compiled: object

    @classmethod
    def of(cls, geometry: Geometry, shape: tuple[int, ...]) -> Self | None:
        """For spectra of this shape, if the C++ kernels can render them."""
        usable = backends.HAS_CPU and geometry[1].is_cpu
        return cls(geometry, plain_geometry(*geometry, shape)) if usable else None


def render_plain(
    scan: PlainScan, directions: Any, powers: Any, variances: Any, normalize: bool
) -> Outputs | None:
    """The spectra and any variances of a call that no mode watches, or None if it has to go the long way.

    Powers may have any leading dimensions, and directions the same ones or none.
    """
    result = native.render_plain(torch.get_num_threads(), scan[1], directions, powers, variances, normalize)
    if result is None:
        return None
    if records_gradient((directions, powers, variances)):
        return _record((result, scan, normalize), directions, powers, variances)
    return result[:2]


class _RenderPlain(torch.autograd.Function):
    """Puts a finished render on record."""

    @staticmethod
    def forward(ctx: Any, call: Any, directions: Tensor, powers: Tensor, variances: Tensor | None) -> Outputs:
        (spectrum, variance, state), scan, normalize = call
        ctx.save_for_backward(directions, powers, variances, spectrum, variance)
        ctx.kept = scan, normalize, state
        ctx.set_materialize_grads(False)
        return spectrum, variance

    @staticmethod
    def backward(ctx: Any, grad_spectrum: Tensor | None, grad_variance: Tensor | None) -> Any:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad
        incoming = (  # The gradient of a sum arrives broadcast.
            None if grad_spectrum is None else grad_spectrum.contiguous(),
            None if grad_variance is None else grad_variance.contiguous(),
        )
        scan, normalize, state = ctx.kept
        if not (torch.is_grad_enabled() or watched(())):
            threads = torch.get_num_threads()
            if gradients := native.plain_gradients(
                threads, scan[1], *saved, normalize, state, *incoming, needs
            ):
                return gradients
        return None, *_general_gradients(scan, normalize, state, saved, incoming, needs[1:])


# `Function.apply` only prepares for the transforms, which a plain call is not under.
_record: Any = super(torch.autograd.Function, _RenderPlain).apply


def _general_gradients(
    scan: PlainScan,
    normalize: bool,
    state: Tensor,
    saved: tuple[Any, ...],
    incoming: tuple[Tensor | None, ...],
    needs: tuple[bool, ...],
) -> list[Tensor | None]:
    """The backward pass of the same job with its dimensions flattened."""
    batch, count = len(state), saved[1].shape[-1]
    if saved[1].numel() != batch * count or saved[0].numel() not in (3 * count, 3 * batch * count):
        raise RuntimeError("an input of render changed its shape before the backward pass")
    powers, variances, spectrum, variance, *incoming_rows = (
        None if tensor is None else tensor.reshape(batch, -1) for tensor in (*saved[1:], *incoming)
    )
    job = RenderJob._make(
        (saved[0].reshape(-1, count, 3), powers, variances, None, *scan.geometry, normalize)
    )
    result = RenderResult._make((spectrum, saved[3].new_empty(0) if variance is None else variance, state))
    gradients = job_gradients("cpu", job, result, incoming_rows[0], incoming_rows[1], [*needs, False, False])
    return [
        None if gradient is None else gradient.reshape(like.shape)
        for gradient, like in zip(gradients[:3], saved, strict=False)
    ]
