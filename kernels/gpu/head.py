"""The query head, |bias + weights · relu(anchor + query)|², with its hidden layer in registers only.

Tiles are [queries, anchors, width]. The backward pass recomputes the hidden layer in two kernels, one that
sums over queries and one over anchors, so that neither needs atomics.
"""

from typing import TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.launch import kernel, program_index, split, tile, tiles_in

# Pointers to anchor_terms, query_terms, weights and bias, then the numbers of anchors, queries and units.
Head: TypeAlias = tl.tuple


@triton.jit
def _hidden(head: Head, query: tl.tensor, anchor: tl.tensor, unit: tl.tensor) -> tuple[tl.tensor, ...]:
    """The hidden layer [queries, anchors, units], and its weights for the two outputs [1, anchors, units]."""
    anchor_terms, query_terms, weights, _, anchors, queries, width = head
    query, anchor, unit = query[:, None, None], anchor[None, :, None], unit[None, None, :]
    mask = (anchor < anchors) & (unit < width)
    total = tl.load(anchor_terms + anchor * width + unit, mask, 0.0)
    total += tl.load(query_terms + query * width + unit, (query < queries) & (unit < width), 0.0)
    pointers = weights + anchor * 2 * width + unit
    # Unlike a maximum, the selection keeps NaN.
    return tl.where(total < 0, 0.0, total), tl.load(pointers, mask, 0.0), tl.load(pointers + width, mask, 0.0)


@triton.jit
def _outputs(head: Head, query: tl.tensor, anchor: tl.tensor, STEP: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The amplitude's real and imaginary part: [queries, anchors]."""
    bias, anchors, width = head[3], head[4], head[6]
    re = tl.full((query.shape[0], anchor.shape[0], STEP), 0, bias.dtype.element_ty)
    im = re
    for start in range(0, width, STEP):
        hidden, to_re, to_im = _hidden(head, query, anchor, start + tl.arange(0, STEP))
        re += hidden * to_re
        im += hidden * to_im
    pointers, mask = bias + anchor[None, :] * 2, anchor[None, :] < anchors
    return tl.sum(re, 2) + tl.load(pointers, mask, 0.0), tl.sum(im, 2) + tl.load(pointers + 1, mask, 0.0)


@triton.jit
def _tile_gradients(
    head: Head,
    grad_powers: tl.tensor,
    query: tl.tensor,
    anchor: tl.tensor,
    unit: tl.tensor,
    STEP: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """The hidden layer, the gradient of its input, and those of the two outputs [queries, anchors, 1]."""
    anchors, queries = head[4], head[5]
    mask = (query < queries)[:, None] & (anchor < anchors)[None, :]
    twice = tl.load(grad_powers + query[:, None] * anchors + anchor[None, :], mask, 0.0) * 2
    re, im = _outputs(head, query, anchor, STEP)
    by_re, by_im = (twice * re)[:, :, None], (twice * im)[:, :, None]
    hidden, to_re, to_im = _hidden(head, query, anchor, unit)
    return hidden, tl.where(hidden == 0, 0.0, by_re * to_re + by_im * to_im), by_re, by_im


@kernel(warps=4)
def _powers(
    first: tl.int64, anchor_terms: tl.tensor, query_terms: tl.tensor, weights: tl.tensor, bias: tl.tensor,
    anchors: tl.int64, queries: tl.int64, width: tl.int32, powers: tl.tensor,
    QUERIES: tl.constexpr, ANCHORS: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """A program writes one tile of powers."""
    head = (anchor_terms, query_terms, weights, bias, anchors, queries, width)
    query_tile, anchor_tile, _ = program_index(first, 1, (anchors + ANCHORS - 1) // ANCHORS)
    query, anchor = (
        query_tile * QUERIES + tl.arange(0, QUERIES),
        anchor_tile * ANCHORS + tl.arange(0, ANCHORS),
    )
    re, im = _outputs(head, query, anchor, STEP)
    mask = (query < queries)[:, None] & (anchor < anchors)[None, :]
    tl.store(powers + query[:, None] * anchors + anchor[None, :], re * re + im * im, mask)


@kernel(warps=8)
def _sum_over_queries(
    first: tl.int64, anchor_terms: tl.tensor, query_terms: tl.tensor, weights: tl.tensor, bias: tl.tensor,
    anchors: tl.int64, queries: tl.int64, width: tl.int32, grad_powers: tl.tensor,
    grad_anchors: tl.tensor, grad_weights: tl.tensor, grad_bias: tl.tensor,
    QUERIES: tl.constexpr, ANCHORS: tl.constexpr, UNITS: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """A program writes the gradients that belong to one tile of anchors and units."""
    head = (anchor_terms, query_terms, weights, bias, anchors, queries, width)
    anchor_tile, unit_tile, _ = program_index(first, 1, (width + UNITS - 1) // UNITS)
    anchor, unit = anchor_tile * ANCHORS + tl.arange(0, ANCHORS), unit_tile * UNITS + tl.arange(0, UNITS)
    of_terms = tl.full((QUERIES, ANCHORS, UNITS), 0, bias.dtype.element_ty)
    of_re, of_im = of_terms, of_terms
    of_bias_re = tl.full((QUERIES, ANCHORS, 1), 0, bias.dtype.element_ty)
    of_bias_im = of_bias_re
    for start in range(0, queries, QUERIES):
        query = start + tl.arange(0, QUERIES)
        hidden, by_input, by_re, by_im = _tile_gradients(head, grad_powers, query, anchor, unit, STEP)
        of_terms += by_input
        of_re += by_re * hidden
        of_im += by_im * hidden
        of_bias_re += by_re
        of_bias_im += by_im

    row, column = anchor[:, None], unit[None, :]
    mask = (row < anchors) & (column < width)
    tl.store(grad_anchors + row * width + column, tl.sum(of_terms, 0), mask)
    tl.store(grad_weights + row * 2 * width + column, tl.sum(of_re, 0), mask)
    tl.store(grad_weights + (row * 2 + 1) * width + column, tl.sum(of_im, 0), mask)
    if unit_tile == 0:
        tl.store(grad_bias + row * 2, tl.sum(of_bias_re, 0), row < anchors)
        tl.store(grad_bias + row * 2 + 1, tl.sum(of_bias_im, 0), row < anchors)


@kernel(warps=4)
def _sum_over_anchors(
    first: tl.int64, anchor_terms: tl.tensor, query_terms: tl.tensor, weights: tl.tensor, bias: tl.tensor,
    anchors: tl.int64, queries: tl.int64, width: tl.int32, grad_powers: tl.tensor,
    partials: tl.tensor, parts: tl.int32, span: tl.int64,
    QUERIES: tl.constexpr, ANCHORS: tl.constexpr, UNITS: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """A program sums the gradient of one tile of queries and units over one run of anchors."""
    head = (anchor_terms, query_terms, weights, bias, anchors, queries, width)
    query_tile, part, unit_tile = program_index(first, (width + UNITS - 1) // UNITS, parts)
    query, unit = query_tile * QUERIES + tl.arange(0, QUERIES), unit_tile * UNITS + tl.arange(0, UNITS)
    total = tl.full((QUERIES, ANCHORS, UNITS), 0, bias.dtype.element_ty)
    for start in range(part * span, tl.minimum(part * span + span, anchors), ANCHORS):
        total += _tile_gradients(head, grad_powers, query, start + tl.arange(0, ANCHORS), unit, STEP)[1]
    mask = (query < queries)[:, None] & (unit < width)[None, :]
    tl.store(partials + (part * queries + query[:, None]) * width + unit[None, :], tl.sum(total, 1), mask)


def _tiles(anchors: int, queries: int, width: int, query_side: int, anchor_side: int) -> dict[str, int]:
    # A step of 8 reads whole 32-byte sectors and leaves only 8 lanes to add up.
    return {
        "QUERIES": tile(query_side, queries, 32),
        "ANCHORS": tile(anchor_side, anchors, 512),
        "STEP": tile(8, width, 64),
    }


def head_forward(anchor_terms: Tensor, query_terms: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    anchors, queries, _ = sizes = len(anchor_terms), len(query_terms), query_terms.shape[1]
    powers, tiles = bias.new_empty((queries, anchors)), _tiles(*sizes, 8, 16)
    programs = tiles_in(queries, tiles["QUERIES"]) * tiles_in(anchors, tiles["ANCHORS"])
    _powers(programs, anchor_terms, query_terms, weights, bias, *sizes, powers, **tiles)
    return powers


def head_backward(
    anchor_terms: Tensor, query_terms: Tensor, weights: Tensor, bias: Tensor, grad_powers: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    anchors, (queries, width) = len(anchor_terms), query_terms.shape
    arguments = (anchor_terms, query_terms, weights, bias, anchors, queries, width, grad_powers)
    grad_anchors, grad_queries, grad_weights, grad_bias = map(torch.empty_like, arguments[:4])
    tiles = _tiles(anchors, queries, width, 4, 8) | {"UNITS": tile(32, width, 64)}
    unit_tiles = tiles_in(width, tiles["UNITS"])
    programs = tiles_in(anchors, tiles["ANCHORS"]) * unit_tiles
    _sum_over_queries(programs, *arguments, grad_anchors, grad_weights, grad_bias, **tiles)

    programs = tiles_in(queries, tiles["QUERIES"]) * unit_tiles
    runs = split(anchors, tiles["ANCHORS"], programs)
    partials = bias.new_empty((runs.parts, queries, width))
    _sum_over_anchors(programs * runs.parts, *arguments, partials, *runs, **tiles)
    return grad_anchors, torch.sum(partials, 0, out=grad_queries), grad_weights, grad_bias
