"""Gradients that belong to pairs of elements: those of the covariance and of the elements' positions."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.lags import Lags, lag_of
from corf_fast.kernels.gpu.launch import kernel, program_index, split, tile, tiles_in
from corf_fast.kernels.gpu.series import Series
from corf_fast.kernels.gpu.steering import TURN


@kernel(warps=4)
def _unfold(
    first: tl.int64, terms: tl.tensor, table: tl.tensor, grad_covariance: tl.tensor,
    size: tl.int32, nx: tl.int32, all_lags: tl.int32, batch: tl.int64,
    ROWS: tl.constexpr, PAIRS: tl.constexpr,
) -> None:  # fmt: skip
    """A program gives each of a tile of matrix entries the gradient of its lag."""
    entries = size.to(tl.int64) * size
    row_tile, pair_tile, _ = program_index(first, 1, (entries + PAIRS - 1) // PAIRS)
    row = (row_tile * ROWS + tl.arange(0, ROWS))[:, None]
    pair = (pair_tile * PAIRS + tl.arange(0, PAIRS))[None, :]
    lag, sign = lag_of((pair // size).to(tl.int32), (pair % size).to(tl.int32), size, nx)
    mask = (row < batch) & (pair < entries)
    weight = tl.load(table + 3 * all_lags + lag, pair < entries, 1.0)
    source, target = terms + row * 2 * all_lags + lag, grad_covariance + (row * entries + pair) * 2
    tl.store(target, tl.load(source, mask, 0.0) / weight, mask)
    tl.store(target + 1, tl.load(source + all_lags, mask, 0.0) * sign / weight, mask)


@triton.jit
def _cross(left: tl.tensor, right: tl.tensor, all_lags: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Im(left · conj(right)) of the terms at two pointers."""
    product = tl.load(left + all_lags, mask, 0.0) * tl.load(right, mask, 0.0)
    return product - tl.load(left, mask, 0.0) * tl.load(right + all_lags, mask, 0.0)


@kernel(warps=4)
def _move_elements(
    first: tl.int64, moments: tl.tensor, gradients: tl.tensor, partials: tl.tensor,
    size: tl.int32, all_lags: tl.int32, batch: tl.int64, parts: tl.int32, span: tl.int64,
    ROWS: tl.constexpr, ELEMENTS: tl.constexpr, PARTNERS: tl.constexpr,
) -> None:  # fmt: skip
    """A program sums, over one run of rows, the pull along one axis of every pair on a tile of elements.

    A lag d enters twice, in the arrivals' phases and in the cells'. With r the moments, G their gradient
    and r', G' the same sums weighted by the direction's coordinate, the pull is 2π Im(G r'* + r G'*).
    """
    element_tile, part, axis = program_index(first, 3, parts)
    n = (element_tile * ELEMENTS).to(tl.int32) + tl.arange(0, ELEMENTS)
    weighted = (axis + 1) * batch * 2 * all_lags
    pull = tl.full((ROWS, ELEMENTS, PARTNERS), 0, tl.float64)
    for first_partner in range(0, size, PARTNERS):
        m = (first_partner + tl.arange(0, PARTNERS))[None, :]
        lag, sign = lag_of(n[:, None], m, size, 0)
        for start in range(part * span, tl.minimum(part * span + span, batch), ROWS):
            row = (start + tl.arange(0, ROWS))[:, None, None]
            at = row * 2 * all_lags + lag[None, :, :]
            mask = (row < batch) & ((n[:, None] < size) & (m < size))[None, :, :]
            both = _cross(gradients + at, moments + weighted + at, all_lags, mask)
            both += _cross(moments + at, gradients + weighted + at, all_lags, mask)
            pull += both * sign[None, :, :]
    # Both series carry a pair's weight of 2, and the product needs it once.
    tl.store(partials + (part * size + n) * 3 + axis, tl.sum(tl.sum(pull, 2), 0) * TURN * 0.5, n < size)


def unfold(lags: Lags, gradients: Series, grad_covariance: Tensor) -> None:
    """Write the gradient of the covariance [B, N, N, 2]."""
    batch, entries = len(grad_covariance), lags.size**2
    tiles = {"ROWS": tile(1, batch, 64), "PAIRS": tile(256, entries, 16384)}
    programs = tiles_in(batch, tiles["ROWS"]) * tiles_in(entries, tiles["PAIRS"])
    _unfold(programs, *gradients[:2], grad_covariance, lags.size, lags.nx, lags.all_lags, batch, **tiles)


def move_elements(lags: Lags, moments: Series, gradients: Series, grad_elements: Tensor) -> None:
    """Write the gradient of the elements [N, 3], from two series of four channels."""
    batch = len(moments.terms) // 4
    tiles = {"ROWS": tile(2, batch, 256), "ELEMENTS": tile(4, lags.size, 64), "PARTNERS": 16}
    programs = 3 * tiles_in(lags.size, tiles["ELEMENTS"])
    runs = split(batch, tiles["ROWS"], programs)
    partials = grad_elements.new_empty((runs.parts, lags.size, 3))
    tensors = (moments.terms, gradients.terms, partials)
    _move_elements(programs * runs.parts, *tensors, lags.size, lags.all_lags, batch, *runs, **tiles)
    torch.sum(partials, 0, out=grad_elements)
