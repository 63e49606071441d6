"""The shortest way to the C++ renderer, for float32 calls that need nothing converted, flattened or watched.

A kernel leaves the caches cold, and then each Python call costs a tenth of what one spectrum does.
So this way has few functions, makes no views or empty tensors, and works out the kernel's arguments once.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from corf_fast.kernels import backends
from corf_fast.kernels.job import FLAT_RANGE, NULL_FLOOR, RenderJob, RenderResult, state_size
from corf_fast.kernels.operators import dense, watched_backward
from corf_fast.kernels.render_op import job_gradients

if backends.HAS_CPU:
    from corf_fast.kernels import cpu

Outputs = tuple[Tensor, Tensor | None]

_FLAT_RANGE = FLAT_RANGE[torch.float32]


class PlainScan(NamedTuple):
    """The geometry fields of a `RenderJob`, the shape of one spectrum, and the kernel's sizes."""

    geometry: tuple[Tensor, Tensor, Tensor | None, int, int]
    shape: tuple[int, ...]
    sizes: tuple[int, int, int, int, int]

    @classmethod
    def of(cls, geometry: tuple[Tensor, Tensor, Tensor | None, int, int], shape: tuple[int, ...]) -> Self:
        elements, cells, _, nx, fold = geometry
        columns = state_size("cpu", len(elements), nx, fold)
        return cls(geometry, shape, (len(elements), cells.shape[1], nx, fold, columns))


def render_plain(
    scan: PlainScan, directions: Any, powers: Any, variances: Any, normalize: bool
) -> Outputs | None:
    """The spectra and any variances of a call that nothing watches, or None if it has to go the long way.

    Powers may have any leading dimensions, and directions the same ones or none.
    """
    recorded = False
    for tensor in (directions, powers) if variances is None else (directions, powers, variances):
        if not (
            tensor is not None
            and tensor.dtype is torch.float32
            and tensor.is_cpu
            and tensor.layout is torch.strided
            and tensor.is_contiguous()
            and not tensor.is_neg()
        ):
            return None
        recorded |= tensor.requires_grad
    shape, vectors = powers.shape, directions.shape
    if (
        not shape
        or 0 in shape
        or (variances is not None and variances.shape != shape)
        or not backends.HAS_CPU
    ):
        return None
    count = shape[-1]
    batch, shared = shape.numel() // count, vectors == (count, 3)
    if not shared and vectors != (*shape, 3):
        return None
    call = scan, tuple(shape)[:-1] + scan.shape, 1 if shared else batch, batch, count, normalize
    if recorded and torch.is_grad_enabled():
        return _record(call, directions, powers, variances)
    return _RenderPlain.forward(None, call, directions, powers, variances)


class _RenderPlain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Any, directions: Tensor, powers: Tensor, variances: Tensor | None) -> Outputs:
        ((elements, cells, gain, _, _), _, sizes), shape, sets, batch, count, normalize = call
        spectrum, state = cpu.empty(powers, shape), cells.new_empty(batch, sizes[4])
        variance = None if variances is None else cpu.empty(powers, shape)
        addresses = _addresses(directions, powers, variances, spectrum, variance)
        fields = (  # `RenderJob` of `cpu/api.hpp`, but for the threads.
            *(False, sets, batch, count, *sizes, normalize, NULL_FLOOR, _FLAT_RANGE),
            *addresses,
            *(
                0,
                elements.data_ptr(),
                cells.data_ptr(),
                0 if gain is None else gain.data_ptr(),
                state.data_ptr(),
            ),
        )
        cpu.native.render_forward(torch.get_num_threads(), *fields)
        if ctx is not None:
            ctx.save_for_backward(directions, powers, variances, spectrum, variance)
            ctx.kept = call, state, fields, addresses
            ctx.set_materialize_grads(False)
        return spectrum, variance

    @staticmethod
    def backward(ctx: Any, grad_spectrum: Tensor | None, grad_variance: Tensor | None) -> Any:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad
        call, state, fields, addresses = ctx.kept
        # Checkpointing and offloading give the saved tensors back at other addresses.
        if (
            torch.is_grad_enabled()
            or watched_backward((grad_spectrum, grad_variance))
            or _addresses(*saved) != addresses
        ):
            return None, *_general_gradients(call, saved, state, (grad_spectrum, grad_variance), needs[1:])
        directions, powers, variances, _, _ = saved
        tensors = (
            None if grad_spectrum is None else dense(grad_spectrum),
            None if grad_variance is None else dense(grad_variance),
            cpu.empty(directions, directions.shape) if needs[1] else None,
            cpu.empty(powers, powers.shape) if needs[2] else None,
            cpu.empty(variances, variances.shape) if needs[3] else None,
        )
        cpu.native.render_backward(torch.get_num_threads(), *fields, *_addresses(*tensors), 0, 0)
        return None, *tensors[2:]


# `Function.apply` only prepares for the transforms, which a plain call is not under.
_record: Any = super(torch.autograd.Function, _RenderPlain).apply


def _addresses(*tensors: Tensor | None) -> list[int]:
    return [0 if tensor is None else tensor.data_ptr() for tensor in tensors]


def _general_gradients(
    call: Any,
    saved: tuple[Any, ...],
    state: Tensor,
    incoming: tuple[Tensor | None, ...],
    needs: tuple[bool, ...],
) -> list[Tensor | None]:
    """The backward pass of the same job with its dimensions flattened."""
    scan, _, sets, batch, count, normalize = call
    powers, variances, spectrum, variance, *incoming_rows = (
        None if tensor is None else tensor.reshape(batch, -1) for tensor in (*saved[1:], *incoming)
    )
    job = RenderJob._make(
        (saved[0].reshape(sets, count, 3), powers, variances, None, *scan.geometry, normalize)
    )
    result = RenderResult._make((spectrum, saved[3].new_empty(0) if variance is None else variance, state))
    gradients = job_gradients("cpu", job, result, incoming_rows[0], incoming_rows[1], [*needs, False, False])
    return [
        None if gradient is None else gradient.reshape(like.shape)
        for gradient, like in zip(gradients[:3], saved, strict=False)
    ]
