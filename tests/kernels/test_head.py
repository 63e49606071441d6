"""The fused query head against its definition."""

import math

import pytest
import torch

from corf_fast.kernels import query_powers


def head_inputs(anchors, queries, width, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    shapes = (anchors, width), (queries, width), (anchors, 2, width), (anchors, 2)
    return [torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes]


def definition(anchor_terms, query_terms, weights, bias):
    hidden = (anchor_terms + query_terms[:, None]).relu()
    return (torch.einsum("qkj,koj->qko", hidden, weights) + bias).square().sum(-1)


@pytest.mark.parametrize(
    "sizes", [(300, 19, 32), (1, 1, 1), (37, 131, 21), (50, 3, 64), (4001, 1, 32), (5, 0, 4)]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
def test_powers_and_gradients(every_path, sizes, dtype, tolerance):
    backend, device = every_path
    inputs = [tensor.requires_grad_() for tensor in head_inputs(*sizes, dtype)]
    actual = query_powers(*(tensor.to(device) for tensor in inputs), backend).cpu()
    expected = definition(*(tensor.double() for tensor in inputs))
    seed = torch.randn(expected.shape, generator=torch.Generator().manual_seed(1), dtype=dtype)
    results = (
        (powers, *torch.autograd.grad(powers, inputs, seed.to(powers))) for powers in (actual, expected)
    )
    for mine, theirs in zip(*results, strict=True):
        assert (mine - theirs).norm() <= tolerance * theirs.norm()


def test_nan_reaches_the_powers(every_path):
    backend, device = every_path
    inputs = head_inputs(20, 9, 8)
    inputs[0][3, 1] = inputs[1][8, 7] = math.nan
    powers = query_powers(*(tensor.to(device) for tensor in inputs), backend).cpu()
    assert torch.equal(powers.isnan(), definition(*inputs).isnan())


def test_shapes_that_do_not_match_are_named():
    anchor_terms, query_terms, weights, bias = head_inputs(5, 3, 4)
    with pytest.raises(ValueError, match=r"not \[\(5, 4\), \(3, 3\)"):
        query_powers(anchor_terms, query_terms[:, :3], weights, bias)
