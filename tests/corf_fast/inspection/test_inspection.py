"""Each common slip in describing a scene is found, and a right description raises no doubt."""

from dataclasses import replace

import pytest
import torch

from corf_fast import AngularGrid, AntennaArray, load_scene
from corf_fast.inspection.checks import inspect_scene
from corf_fast.scene import Scene
from corf_fast.scene.pose import Pose
from corf_fast.scene.spectra import DenseSpectra


def with_channels(lab, channels, spacing=0.16):
    array = AntennaArray.rectangular(spacing=spacing)
    return Scene.from_channels(channels, lab.positions, lab.receiver, array=array, grid=lab.grid)


def with_pose(lab, position=None, rotation=None):
    own = lab.receiver
    pose = Pose(
        own.position if position is None else position, own.rotation if rotation is None else rotation
    )
    return replace(lab, receiver=pose)


def scalar_first(lab):
    x, y, z, w = lab.receiver.quaternion
    return replace(lab, receiver=Pose.from_quaternion(lab.receiver.position, [w, x, y, z]))


def as_pictures(lab, **changes):
    return replace(lab, **{"spectra": DenseSpectra((lab.spectra[:] * 255).round() / 255), **changes})


SLIPS = {
    "order is w, x, y, z": scalar_first,
    "rotation is inverted": lambda lab: with_pose(lab, rotation=lab.receiver.rotation.T),
    "the other sign": lambda lab: with_channels(lab, lab.spectra.channels.conj()),
    "spacing times frequency is about 1.": lambda lab: with_channels(lab, lab.spectra.channels, 0.1),
    "rows are counted from the top": lambda lab: with_channels(
        lab, lab.spectra.channels.reshape(-1, 4, 4).flip(1).flatten(1)
    ),
    "inverted (180°) on elements 2, 7": lambda lab: with_channels(
        lab, lab.spectra.channels * torch.ones(16).index_fill(0, torch.tensor([2, 7]), -1)
    ),
    "elements 0, 15 are swapped": lambda lab: with_channels(
        lab, lab.spectra.channels[:, [15, *range(1, 15), 0]]
    ),
    "height is 2.": lambda lab: as_pictures(with_pose(lab, [0.4, 0.7, 0])),
    "no known slip fits": lambda lab: with_channels(
        lab, torch.randn(24, 16, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    ),
    "y fastest": lambda lab: with_channels(lab, lab.spectra.channels.reshape(-1, 4, 4).mT.flatten(1)),
    "transmitters' positions alone are in millimetres": lambda lab: replace(
        lab, positions=lab.positions * 1000
    ),
    "receiver's position alone is in centimetres": lambda lab: with_pose(lab, lab.receiver.position * 100),
    "all lengths are in centimetres": lambda lab: with_pose(
        replace(lab, positions=lab.positions * 100), lab.receiver.position * 100
    ),
    "at 920 MHz clearly better": lambda lab: as_pictures(
        lab, array=AntennaArray.rectangular(frequency=868e6)
    ),
    "elevations 6..90°": lambda lab: as_pictures(lab, grid=AngularGrid(range(0, 90, 6), range(0, 360, 6))),
    "elevations 90..6°": lambda lab: as_pictures(lab, spectra=DenseSpectra(lab.spectra[:].flip(1))),
    "No grid or frequency fits": lambda lab: as_pictures(
        lab, spectra=DenseSpectra(1 + lab.spectra[:].clamp_min(0.01).log10() / 2)
    ),
}


@pytest.mark.parametrize("remedy", SLIPS)
def test_slips_are_named(lab, remedy):
    inspection = inspect_scene(SLIPS[remedy](lab))
    assert remedy in " ".join([*inspection.doubts, *(found.cause for found in inspection.remedies[:1])])


def test_the_quaternion_offered_is_the_true_one(lab):
    option, numbers = inspect_scene(scalar_first(lab)).remedies[0].options
    assert option == "--quaternion"
    offered = [float(cell) for cell in numbers.split(",")]
    torch.testing.assert_close(
        Pose.from_quaternion([0, 0, 0], offered).rotation, lab.receiver.rotation, atol=5e-3, rtol=0
    )


def test_right_descriptions_raise_no_doubt(lab):
    inspection = inspect_scene(as_pictures(lab))
    assert inspection.doubts == inspection.remedies == []
    assert inspection.peak_angles.median() < 5
    assert inspect_scene(replace(lab, positions=None, room_size=(6, 5, 3))).doubts == []


def ring_scene(height, order):
    """A level ring of five, with transmitters all around it."""
    turns = torch.arange(5).double() * 2 * torch.pi / 5
    array = AntennaArray(0.2 * torch.stack([turns.cos(), turns.sin(), 0 * turns], 1), 433e6)
    around = torch.arange(12).double() * torch.pi / 6
    positions = torch.stack([7 * around.cos(), 7 * around.sin(), 1 + 0 * around], 1)
    receiver = Pose([0, 0, height], torch.eye(3))
    return Scene.from_channels(
        array.steering(receiver.to_array(positions))[:, order], positions, receiver, array=array
    )


@pytest.mark.parametrize("height", [1.0, 1.4, 5.0])
def test_a_ring_above_transmitters_all_around_is_ordinary(height):
    inspection = inspect_scene(ring_scene(height, [0, 1, 2, 3, 4]))
    assert inspection.doubts == inspection.remedies == []
    assert dict(inspection.facts)["slips"] == "none found"


def test_a_ring_that_runs_clockwise():
    remedy = inspect_scene(ring_scene(1.4, [0, 4, 3, 2, 1])).remedies[0]
    assert remedy.cause == "the elements run clockwise (a mirror)"
    assert remedy.options == ["--element-order", "0,4,3,2,1"]


def test_the_carrier_tells_the_other_sign_from_the_reverse_order(lab):
    reverse = with_channels(lab, lab.spectra.channels.flip(1))
    assert inspect_scene(reverse).remedies[0].options == ["--element-order", "reversed"]


def test_the_released_measurements_blame_nothing_but_the_height(nerf2_folder):
    """The whole set shows it. Its first rows alone, which are often all that is at hand, show nothing."""
    scene = load_scene(nerf2_folder)
    causes = [remedy.cause for remedy in inspect_scene(scene).remedies]
    assert [cause[:26] for cause in causes] == ["the receiver's height is 1"] * (len(scene) > 6000)
