from importlib.resources import files

import pytest
import torch

from corf_fast import AngularGrid, CoRF, load_scene
from corf_fast.model import PRESETS
from corf_fast.scene import Scene


@pytest.fixture(scope="session")
def demo_room():
    return load_scene(files("corf_fast") / "assets" / "demo-room.corf")


@pytest.fixture(scope="session")
def remeasured(demo_room):
    """The demo room's first 40 channels, 12 of them references, with any argument of the scene changed."""

    def build(**changes):
        arguments = {
            "channels": demo_room.spectra.channels[:40],
            "positions": demo_room.positions[:40],
            "receiver": demo_room.receiver,
            "grid": AngularGrid(range(3, 91, 3), range(0, 360, 6)),
            "reference": range(12),
        }
        return Scene.from_channels(**arguments | changes)

    return build


@pytest.fixture(scope="session")
def room(remeasured):
    return remeasured()


@pytest.fixture(scope="session", params=["shipped", "paper's layout"])
def model(request):
    if request.param == "shipped":
        return CoRF.pretrained()
    torch.manual_seed(0)
    small = {"lattice": [6, 5, 4], "image": [18, 72], "anchor_width": 32, "token_width": 16, "pooled": 1}
    return CoRF(PRESETS["paper"].updated(small))
