import math

import pytest
import torch

from corf_fast import AngularGrid, AntennaArray
from corf_fast.scene import Pose, Scene
from corf_fast.training.config import TRAINING_PRESETS


def _room_with_a_wall(index):
    """Transmitters seen directly and in one wall, which stands elsewhere in each room."""
    array, receiver = AntennaArray.rectangular(), Pose.looking_at([0, 0, 1.5], [3, 0, 1.2])
    random = torch.Generator().manual_seed(index)
    positions = torch.rand(80, 3, generator=random) * torch.tensor([4, 3, 2]) + torch.tensor([1, -1.5, 0.3])
    wall = (-1) ** index * (1.7 + index / 2)
    images = positions * torch.tensor([1, -1, 1]) + torch.tensor([0, 2 * wall, 0])
    paths = receiver.to_array(torch.stack([positions, images]))
    lengths = paths.norm(dim=2, keepdim=True)
    channels = (array.steering(paths) * torch.exp(-2j * math.pi * lengths / array.wavelength) / lengths).sum(
        0
    )
    grid = AngularGrid(range(5, 91, 5), range(0, 360, 10))
    splits = {"validation": range(60, 72), "test": range(72, 80)}
    return Scene.from_channels(channels, positions, receiver, grid=grid, name=f"room-{index}", **splits)


@pytest.fixture(scope="session")
def rooms():
    return [_room_with_a_wall(index) for index in range(3)]


@pytest.fixture(scope="session")
def tiny():
    """`compact` with every loss, cut down to a fraction of a second."""
    widths = ("token_width", "feed_forward", "anchor_width", "head_width", "query_width")
    model = {"lattice": [5, 5, 4], "encoder_channels": [4, 4], "token_layers": 1, "emission_width": 2}
    field = {
        "steps": 6,
        "report_every": 2,
        "warm_up": 2,
        "references": [2, 6],
        "queries": 8,
        "margin_every": 2,
    }
    return TRAINING_PRESETS["compact"].updated(
        {
            "model": model | {"bearing_channels": 2} | dict.fromkeys(widths, 8),
            "encoder": {"steps": 4, "report_every": 2, "references": 6},
            "field": field | {"anchors": 40, "rooms": 1},
            "validation_references": 6,
        }
    )
