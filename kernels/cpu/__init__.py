"""The C++ backend: hands tensors' addresses to the compiled module. `../job.py` gives the contract."""

import os

import torch  # Before the module, which then shares torch's OpenMP threads.
from torch import Tensor

import corf_fast.kernels.cpu._native as native
from corf_fast.kernels.job import (
    FLAT_RANGE,
    NULL_FLOOR,
    RenderGradients,
    RenderJob,
    RenderResult,
    empty_gradients,
    empty_result,
)

empty = native.empty
instruction_sets = native.instruction_sets
instruction_set = native.instruction_set


def use_instruction_set(name: str) -> None:
    """Run on one of `instruction_sets()` instead of the fastest. `CORF_FAST_ISA` does this at import."""
    names = instruction_sets()
    if name not in names:
        raise ValueError(f"CORF_FAST_ISA must be one of {', '.join(names)} on this machine, not {name!r}")
    native.choose_instruction_set(names.index(name))


if _override := os.environ.get("CORF_FAST_ISA"):
    use_instruction_set(_override)


def _address(tensor: Tensor | None) -> int:
    """0 for an absent or empty tensor."""
    return tensor.data_ptr() if tensor is not None and tensor.numel() else 0


def _render_fields(job: RenderJob, result: RenderResult) -> tuple[float, ...]:
    """`RenderJob` of `api.hpp`."""
    directions, powers, variances, covariance, elements, cells, gain, nx, fold, normalize = job
    spectrum, variance, state = result
    sizes = (directions.shape[0], *powers.shape, elements.shape[0], cells.shape[1], nx, fold, state.shape[1])
    settings = normalize, NULL_FLOOR, FLAT_RANGE[powers.dtype]
    return (
        torch.get_num_threads(),
        powers.dtype is torch.float64,
        *sizes,
        *settings,
        directions.data_ptr(),
        powers.data_ptr(),
        0 if variances is None else variances.data_ptr(),
        spectrum.data_ptr(),
        0 if variances is None else variance.data_ptr(),
        0 if covariance is None else covariance.data_ptr(),
        elements.data_ptr(),
        cells.data_ptr(),
        0 if gain is None else gain.data_ptr(),
        state.data_ptr(),
    )


def plain_geometry(
    elements: Tensor, cells: Tensor, gain: Tensor | None, nx: int, fold: int, shape: tuple[int, ...]
) -> object:
    """The module's form of these job fields, for spectra of `shape`. It does not keep the tensors alive."""
    nothing = cells.new_empty((0, 0), dtype=torch.float32)
    job = RenderJob(nothing, nothing, None, None, elements, cells, gain, nx, fold, True)
    return native.plain_geometry(shape, cells, *_render_fields(job, empty_result(job, "cpu")))


def render_forward(job: RenderJob) -> RenderResult:
    result = empty_result(job, "cpu", empty)
    native.render_forward(*_render_fields(job, result))
    return result


def render_backward(
    job: RenderJob,
    result: RenderResult,
    grad_spectrum: Tensor | None,
    grad_variance: Tensor | None,
    needs: list[bool],
) -> RenderGradients:
    gradients = empty_gradients(job, needs, empty)
    addresses = map(_address, (grad_spectrum, grad_variance, *gradients))
    native.render_backward(*_render_fields(job, result), *addresses)
    return gradients


def loss_forward(prediction: Tensor, target: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
    shape = prediction.shape
    outputs = prediction.new_empty(shape[:1]), empty(prediction, shape if with_gradient else (0,))
    addresses = map(_address, (prediction, target, *outputs))
    native.loss_forward(torch.get_num_threads(), prediction.dtype is torch.float64, *shape, *addresses)
    return outputs


def score(
    prediction: Tensor, target: Tensor, with_ssim: bool
) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
    """The fields of `Comparison` in `../score_op.py`, for spectra [B, H, W]."""
    shape = prediction.shape
    error, energy = prediction.new_empty(shape[:1]), prediction.new_empty(shape[:1])
    ssim = prediction.new_empty(shape[:1]) if with_ssim else None
    peaks = prediction.new_empty((shape[0], 2), dtype=torch.int64)
    addresses = map(_address, (prediction, target, error, energy, ssim, peaks))
    native.score(torch.get_num_threads(), prediction.dtype is torch.float64, *shape, *addresses)
    return error, energy, ssim, peaks


def _head_fields(anchor_terms: Tensor, query_terms: Tensor, *others: Tensor) -> tuple[int, ...]:
    sizes = (anchor_terms.shape[0], *query_terms.shape)
    addresses = map(_address, (anchor_terms, query_terms, *others))
    return (torch.get_num_threads(), anchor_terms.dtype is torch.float64, *sizes, *addresses)


def head_forward(anchor_terms: Tensor, query_terms: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    powers = empty(anchor_terms, (query_terms.shape[0], anchor_terms.shape[0]))
    native.head_forward(*_head_fields(anchor_terms, query_terms, weights, bias, powers))
    return powers


def head_backward(
    anchor_terms: Tensor, query_terms: Tensor, weights: Tensor, bias: Tensor, grad_powers: Tensor
) -> list[Tensor]:
    inputs = (anchor_terms, query_terms, weights, bias)
    gradients = [tensor.new_empty(tensor.shape) for tensor in inputs]
    native.head_backward(*_head_fields(*inputs, grad_powers, *gradients))
    return gradients
