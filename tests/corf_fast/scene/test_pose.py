import pytest
import torch

from corf_fast.scene.pose import Pose


def test_three_descriptions_of_one_pose():
    """An array on a wall looks along world +x, with its y axis up."""
    for pose in (
        Pose.looking_at([1, 2, 3], [9, 2, 3]),
        Pose.from_quaternion([1, 2, 3], [0.5, 0.5, 0.5, 0.5]),
        Pose([1, 2, 3], [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
    ):
        local = pose.to_array(torch.tensor([[5.0, 2, 3], [1, 2, 4], [1, 4, 3]]))
        torch.testing.assert_close(local, torch.tensor([[0.0, 0, 4], [0, 1, 0], [2, 0, 0]]))


def test_looking_straight_down_keeps_the_worlds_x():
    assert Pose.looking_at([0, 0, 3], [0, 0, 0]).rotation.tolist() == [[1, 0, 0], [0, -1, 0], [0, 0, -1]]


def test_a_typed_matrix_is_made_exact():
    rotation = Pose([0, 0, 0], [[0.71, -0.71, 0], [0.71, 0.71, 0], [0, 0, 1]]).rotation
    assert rotation[0, 0] == pytest.approx(0.5**0.5, abs=1e-12)


def test_survey_coordinates_lose_no_precision():
    pose = Pose.from_quaternion([690_000.0, 5_336_000.0, 520.0], [0, 0, 0, 1])
    point = torch.tensor([690_000.001, 5_336_000.002, 521.0], dtype=torch.float64)
    assert pose.to_array(point).tolist() == pytest.approx([0.001, 0.002, 1], abs=1e-8)


@pytest.mark.parametrize(
    ("build", "second", "message"),
    [
        (Pose.from_quaternion, [0, 0, 0, 0], "is zero"),
        (Pose.from_quaternion, [0, 0, 1], r"shape \[4\]"),
        (Pose.looking_at, [1, 2, 3], "own position"),
        (Pose.looking_at, [1, 2, float("nan")], "NaN"),
        (Pose, 2 * torch.eye(3), "orthogonal unit vectors"),
        (Pose, -torch.eye(3), "reflection"),
    ],
)
def test_bad_poses(build, second, message):
    with pytest.raises(ValueError, match=message):
        build([1, 2, 3], second)
