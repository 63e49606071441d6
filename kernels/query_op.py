"""Two steps of a field's query, fused for the CPU. They have no gradient, and the field does them in torch
wherever `fusable` says no."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from corf_fast.kernels import backends
from corf_fast.kernels.operators import watched

if backends.HAS_CPU:
    from corf_fast.kernels.cpu import native


def fusable(tensor: Tensor, backend: str) -> bool:
    """Whether the C++ kernels may read this tensor, with no record for autograd or a transform."""
    return (
        backend in ("auto", "cpu")
        and backends.HAS_CPU
        and tensor.is_cpu
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and not watched((tensor,))
    )


class QueryRoom(NamedTuple):
    """The struct of that name in `cpu/api.hpp`."""

    rotation: Tensor
    level: Tensor
    view: Tensor
    scale: Tensor
    direct_power: Tensor
    most_reach: float
    typical_range: float
    most_log_range: float
    most_height: float


class FusedQuery:
    """From offsets to the anchors' powers and the direct path's covariance, in one call.

    Args:
        octaves: of the queries' embedding.
        layers: the weights and biases of the perceptron from the embedding to the query's terms.
        head: the anchor terms, weights and bias of `query_powers`.
        elements: [N, 3] in wavelengths.
    """

    def __init__(
        self,
        room: QueryRoom,
        octaves: int,
        layers: Sequence[Tensor],
        head: Sequence[Tensor],
        elements: Tensor,
    ) -> None:
        widths = [13 + 10 * octaves, *(len(bias) for bias in layers[1::2])]
        count, width, size = len(head[0]), widths[-1], len(elements)
        shapes = [shape for pair in zip(widths[1:], widths, strict=False) for shape in (pair, pair[:1])]
        numbers = torch.cat([torch.as_tensor(part, dtype=torch.float64).flatten() for part in room])
        # The kernel trusts these sizes, and they may come from a damaged file.
        wanted = [*shapes, (count, width), (count, 2, width), (count, 2), (33,)]
        if [tensor.shape for tensor in (*layers, *head, numbers)] != wanted or not layers:
            raise ValueError("the query network's tensors do not fit together")
        weights = torch.cat([layer.t().flatten() for layer in layers]).float()
        half_waves = (2 * elements).double().T.contiguous()
        self._query = numbers, torch.tensor(widths), weights, half_waves
        self._head = tuple(tensor.float().contiguous() for tensor in head)
        self._sizes = count, width, size
        self._query_fields = (octaves, len(widths) - 1, size, *(tensor.data_ptr() for tensor in self._query))
        self._head_fields = tuple(tensor.data_ptr() for tensor in self._head)

    def __call__(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """float64 [Q, 3], from the receiver along the world's axes -> [Q, K] and complex64 [Q, N, N]."""
        (count, width, size), queries, like = self._sizes, offsets.shape[0], self._head[0]
        offsets, threads = offsets.contiguous(), torch.get_num_threads()
        terms, powers = like.new_empty((queries, width)), native.empty(like, (queries, count))
        direct = like.new_empty((queries, size, size), dtype=torch.complex64)
        if queries:
            anchor_terms, weights, bias = self._head_fields
            native.query_forward(
                threads, queries, *self._query_fields, offsets.data_ptr(), terms.data_ptr(), direct.data_ptr()
            )
            native.head_forward(
                threads,
                False,
                count,
                queries,
                width,
                anchor_terms,
                terms.data_ptr(),
                weights,
                bias,
                powers.data_ptr(),
            )
        return powers, direct


def span_ends(spectra: Tensor, floors: Tensor | None, low_slope: float, high_slope: float) -> None:
    """Overwrite contiguous float32 spectra [Q, H, W], with floors [Q], by their `span_unit_range`."""
    batch, height, width = spectra.shape
    if floors is not None:
        floors = floors.float().expand(batch).contiguous()
    address = 0 if floors is None else floors.data_ptr()
    native.span_ends(
        torch.get_num_threads(), batch, height * width, low_slope, high_slope, address, spectra.data_ptr()
    )
