import math

import pytest
import torch

from corf_fast import AngularGrid, AntennaArray, Pose, Scene
from corf_fast.scoring import baselines
from corf_fast.scoring.angles import seen_angle
from corf_fast.scoring.metrics import score_predictor

LIGHT = 299_792_458.0  # At this frequency a metre is a wavelength.
SOLID = [[0, 0, 0], [0.3, 0, 0], [0, 0.3, 0], [0, 0, 0.3]]
UPRIGHT = [[0, 0, 0], [0, 0.4, 0], [0, 0, 0.4]]


@pytest.mark.parametrize(
    ("array", "first", "second", "degrees"),
    [
        (AntennaArray(SOLID, LIGHT), [1, 0, 1], [1, 0, -1], 90),
        (AntennaArray.rectangular(4, 4, 0.45, LIGHT), [1, 0, 1], [2, 0, -2], 0),
        (AntennaArray.rectangular(4, 4, 0.45, LIGHT), [1, 0, 1], [0, 1, 1], 60),
        (AntennaArray(UPRIGHT, LIGHT), [1, 1, 1], [-1, 1, 1], 0),
        (AntennaArray.rectangular(8, 1, 0.45, LIGHT), [1, 0, 1], [1, 1, 0], 0),
        (AntennaArray.rectangular(8, 1, 0.45, LIGHT), [1, 0, 1], [0, 1, 0], 45),
        (AntennaArray.rectangular(3, 3, 1.0, LIGHT), [0.5, 0, 0.75**0.5], [-0.5, 0, 0.75**0.5], 0),
        (AntennaArray([[0, 0, 0], [1, 0, 0], [1.5, 0, 0]], LIGHT), [1, 0, 3**0.5], [-1, 0, 3**0.5], 60),
        (AntennaArray([[0, 0, 0]], LIGHT), [1, 0, 0], [0, 1, 0], 0),
    ],
)
def test_only_what_the_array_tells_apart_counts(array, first, second, degrees):
    found = seen_angle(torch.tensor(first).double(), torch.tensor(second).double(), array)
    assert float(found) == pytest.approx(degrees, abs=1e-4)


def test_a_straight_array_is_scored_by_its_cone_angle():
    array, receiver = AntennaArray.rectangular(8, 1), Pose.looking_at([0, 0, 1], [1, 0, 1])
    positions = torch.tensor([[3, math.sin(n), 1 + math.cos(3 * n)] for n in range(12)]).double()
    local = receiver.to_array(positions) + torch.tensor([0.01, 0, 0])
    scene = Scene.from_channels(array.steering(local), positions, receiver, array=array, grid=AngularGrid())
    scores = score_predictor(lambda p: baselines.direct_path(scene, p), scene, scene.reference)
    assert scores.angle.max() < 0.5
