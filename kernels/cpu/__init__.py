"""The C++ backend: the compiled module, as Python sees it. `../job.py` gives the contract."""

import os

import torch  # Before the module, which then shares torch's OpenMP threads.
from torch import Tensor

import corf_fast.kernels.cpu._native as native
from corf_fast.kernels.job import FLAT_RANGE, NULL_FLOOR, Scan
from corf_fast.kernels.operators import dense

# The module reads a job's fields by name and makes the outputs itself. A kernel leaves the caches cold, and
# each Python call would then cost a twentieth of what one spectrum does.
native.configure(dense, NULL_FLOOR, FLAT_RANGE[torch.float32], FLAT_RANGE[torch.float64])
render_forward = native.render_forward
render_backward = native.render_backward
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


def state_size(scan: Scan) -> int:
    return native.state_size(scan.elements.shape[0], scan.nx, scan.fold)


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
