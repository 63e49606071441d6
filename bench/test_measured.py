"""One covariance or snapshot against NumPy and PyTorch in complex64, with their steering table ready."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from corf_fast import AngularGrid, AntennaArray, render_covariance, render_snapshot


def ring(count):
    angles = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
    return AntennaArray(0.2 * torch.stack([angles.cos(), angles.sin(), 0 * angles], 1), 920e6)


CUBE = AntennaArray(0.6 * torch.rand(16, 3, generator=torch.Generator().manual_seed(0)), 920e6)
SCANS = {
    "4x4": (AntennaArray.rectangular(), AngularGrid()),
    "ring of 8": (ring(8), AngularGrid()),
    "16 in a cube": (CUBE, AngularGrid()),
    "ring of 5, one row": (ring(5), AngularGrid([0], range(360))),
}
# A table is [C, N] by cells, or [N, C] by elements. Which is faster depends on the library and on N.
contenders = pytest.mark.parametrize(
    "contender",
    ["ours", *(f"table, {name}, by {axis}" for name in ("NumPy", "torch") for axis in ("cells", "elements"))],
)


def snapshots(array, count):
    """[N, count]: two sources of equal power, each 20 dB above the noise."""
    generator = torch.Generator().manual_seed(1)
    amplitudes, noise = (
        torch.randn(rows, count, dtype=torch.cfloat, generator=generator) for rows in (2, len(array))
    )
    return array.steering([[0.6, 0.2, 0.7], [-0.3, 0.8, 0.3]]).mT @ amplitudes + 0.1 * noise


def operands(contender, array, grid, measurement):
    """The contender's library, its contiguous steering table and that table's conjugate, and its input."""
    table = array.steering(grid.directions.flatten(0, 1)).cfloat()
    table = table if contender.endswith("cells") else table.mT
    tensors = table.contiguous(), table.conj().resolve_conj().contiguous(), measurement
    return (np, *(tensor.numpy() for tensor in tensors)) if "NumPy" in contender else (torch, *tensors)


def scan_covariance(by_cells, library, table, conjugate, covariance, product):
    """`product` has the table's shape. A new one in each call can cost as much in page faults as the scan."""
    left, right, last = (conjugate, covariance, table) if by_cells else (covariance, table, conjugate)
    library.matmul(left, right, out=product)
    product *= last
    return library.sqrt(product.sum(int(by_cells)).real)


def scan_snapshot(by_cells, library, conjugate, channel):
    """`conjugate` is already divided by N."""
    return library.abs(conjugate @ channel if by_cells else channel @ conjugate)


def agrees_with(expected):
    def check(result):
        assert (torch.as_tensor(result).view_as(expected) - expected).norm() < 1e-4 * expected.norm()

    return check


@contenders
@pytest.mark.parametrize(("name", "target"), list(zip(SCANS, (5, 3, 3, 0.5), strict=True)))
def test_covariance(race, name, target, contender):
    array, grid = SCANS[name]
    samples = snapshots(array, 64)
    covariance = samples @ samples.mH / 64
    render = partial(render_covariance, array=array, grid=grid, normalize=False)
    if contender == "ours":
        function = partial(render, covariance)
    else:
        library, table, *others = operands(contender, array, grid, covariance)
        by_cells, product = contender.endswith("cells"), library.empty_like(table)
        function = partial(scan_covariance, by_cells, library, table, *others, product)
    check = agrees_with(render(covariance.cdouble(), backend="torch"))
    race(f"render_covariance, {name}", contender, function, check, targets={"table": target})


@contenders
@pytest.mark.parametrize("name", ["4x4", "ring of 8"])
def test_snapshot(race, name, contender):
    array, grid = SCANS[name]
    channel = snapshots(array, 1)[:, 0]
    render = partial(render_snapshot, phase_only=False, array=array, grid=grid, normalize=False)
    if contender == "ours":
        function = partial(render, channel)
    else:
        library, _, conjugate, given = operands(contender, array, grid, channel)
        function = partial(scan_snapshot, contender.endswith("cells"), library, conjugate / len(array), given)
    check = agrees_with(render(channel.cdouble(), backend="torch"))
    race(f"render_snapshot, {name}", contender, function, check, targets={"table": 2})
