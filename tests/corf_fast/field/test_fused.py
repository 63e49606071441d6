"""The C++ steps of a query against the torch code that they stand in for."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from corf_fast import AntennaArray, CoRF
from corf_fast.field.render.finish import span_unit_range
from corf_fast.model import ModelConfig

pytestmark = pytest.mark.parametrize("every_path", ["cpu-avx512", "cpu-avx2", "cpu-portable"], indirect=True)

CONFIGS = [
    ModelConfig(lattice=(5, 5, 3)),
    ModelConfig(lattice=(3, 3, 2), octaves=6, query_width=77, head_width=5),
    ModelConfig(lattice=(3, 3, 2), query_conditioning=False),
]


@pytest.mark.parametrize("config", CONFIGS)
@pytest.mark.parametrize("count", [1, 11])
def test_queries_near_and_far(every_path, turned_room, config, count):
    torch.manual_seed(0)
    array = AntennaArray(0.3 * torch.randn(7, 3), 920e6)
    field = CoRF(config).condition(turned_room).with_array(array)
    ranges = torch.logspace(1.7, -2, count)[:, None]  # Every feature saturates at one end or the other.
    positions = field.receiver.position + ranges * torch.randn(count, 3)
    in_torch, offsets = replace(field, backend="torch"), field.offsets(positions)[0]
    assert field._fused is not None
    assert_close(field(positions), in_torch(positions), rtol=0, atol=2e-5)
    assert_close(field.covariance(offsets), in_torch.covariance(offsets), rtol=0, atol=2e-5)


def test_tensors_that_do_not_fit_never_reach_the_kernel(every_path, fields, turned_room):
    field = fields["plain"]
    head = field.anchors.power_head
    for broken in (replace(head, bias=head.bias[1:]), replace(head, layers=head.layers[2:])):
        with pytest.raises(ValueError, match="do not fit together"):
            replace(field, anchors=replace(field.anchors, power_head=broken))(turned_room.positions[0])


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (18, 45)])
def test_ends(every_path, shape):
    generator = torch.Generator().manual_seed(0)
    scales, floors = torch.tensor([[0.05, 0.6, 1, 3, 1, math.nan, 1], [0, -0.1, 0.2, 0.3, 2, 0, math.nan]])
    spectra = torch.rand(7, *shape, generator=generator) * scales[:, None, None]
    for given in (floors, None):
        expected = span_unit_range(spectra, given, "torch")
        assert_close(span_unit_range(spectra.clone(), given), expected, rtol=0, atol=1e-5, equal_nan=True)
