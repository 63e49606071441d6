"""Tiny rooms in which the spectrum follows the transmitter."""

import pytest
import torch

from corf_fast import AngularGrid, AntennaArray, Pose, Scene

ARRAY = AntennaArray.rectangular(3, 2)
GRID = AngularGrid(range(10, 91, 10), range(0, 360, 20))


def _room(references=48, *, array=ARRAY, grid=GRID, seed=0):
    """Free space, with 12 test rows after the references."""
    receiver = Pose.looking_at([0.4, 0.7, 2.2], [3.0, 3.0, 1.0])
    spread = torch.rand(
        references + 12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )
    positions = torch.tensor([1.0, 1.0, 0.3]) + spread * torch.tensor([3.0, 3.0, 2.0])
    channels = array.steering(receiver.to_array(positions))
    test = range(references, references + 12)
    return Scene.from_channels(channels, positions, receiver, array=array, grid=grid, test=test)


@pytest.fixture(scope="session")
def make_room():
    return _room


@pytest.fixture(scope="session")
def room():
    return _room()
