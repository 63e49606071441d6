"""The query head as an autograd function: powers for Q queries and K anchors, with no Q x K x J tensor."""

from typing import Any

import torch
from torch import Tensor

from corf_fast.kernels import backends, reference
from corf_fast.kernels.operators import (
    define,
    dense,
    first_order,
    recorder,
    records_gradient,
    watched,
    watched_backward,
)

_INPUTS = "str backend, Tensor anchor_terms, Tensor query_terms, Tensor weights, Tensor bias"


def _forward(backend: str, *inputs: Tensor) -> Any:
    return backends.load(backend).head_forward(*map(dense, inputs))


def _backward(backend: str, *inputs: Tensor) -> Any:
    return tuple(backends.load(backend).head_backward(*map(dense, inputs)))


_forward_operator = define(
    f"head({_INPUTS}) -> Tensor",
    _forward,
    lambda backend, anchors, queries, *_: anchors.new_empty((queries.shape[0], anchors.shape[0])),
)
_backward_operator = define(
    f"head_backward({_INPUTS}, Tensor grad_powers) -> (Tensor, Tensor, Tensor, Tensor)",
    _backward,
    lambda backend, *inputs: tuple(tensor.new_empty(tensor.shape) for tensor in inputs[:4]),
)


class _Head(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(backend: str, anchors: Tensor, queries: Tensor, weights: Tensor, bias: Tensor) -> Any:
        return _forward_operator(backend, anchors, queries, weights, bias)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.backend = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad_powers: Tensor) -> Any:
        backend = ctx.backend

        def kernel(*tensors: Tensor) -> Any:
            return (_backward_operator if watched_backward(tensors[-1:]) else _backward)(backend, *tensors)

        return None, *first_order(kernel, *ctx.saved_tensors, grad_powers)


_record = recorder(_Head, _forward)


def query_powers(
    anchor_terms: Tensor, query_terms: Tensor, weights: Tensor, bias: Tensor, backend: str = "auto"
) -> Tensor:
    """powers[q, k] = Σ_o (bias[k, o] + Σ_j weights[k, o, j] relu(anchor_terms[k, j] + query_terms[q, j]))².

    Shapes: [K, J], [Q, J], [K, 2, J], [K, 2] -> [Q, K]. Half precision computes in float32.
    """
    inputs = (anchor_terms, query_terms, weights, bias)
    shapes = [tuple(tensor.shape) for tensor in inputs]
    count, width = shapes[0] if len(shapes[0]) == 2 else (-1, -1)
    if shapes[1][1:] != (width,) or shapes[2:] != [(count, 2, width), (count, 2)]:
        raise ValueError(f"the query head takes shapes [K, J], [Q, J], [K, 2, J] and [K, 2], not {shapes}")
    if any(tensor.device != anchor_terms.device for tensor in inputs):
        raise ValueError(f"the query head's inputs are on several devices: {[t.device for t in inputs]}")
    real = torch.float64 if any(tensor.dtype == torch.float64 for tensor in inputs) else torch.float32
    tensors = [tensor.to(real) for tensor in inputs]

    backend = backends.choose(backend, anchor_terms.device)
    if backend == "torch" or 0 in (count, width, shapes[1][0]):
        with torch.autocast(anchor_terms.device.type, enabled=False):
            return reference.query_powers(*tensors)
    run = _Head.apply if watched(tensors) else _record if records_gradient(tensors) else _forward
    return run(backend, *tensors)
