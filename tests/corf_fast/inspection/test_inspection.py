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
    "order is w, x, y, z, so": scalar_first,
    "rotation is inverted": lambda lab: with_pose(lab, rotation=lab.receiver.rotation.T),
    "the other sign": lambda lab: with_channels(lab, lab.spectra.channels.conj()),
    "spacing times frequency is about 1.": lambda lab: with_channels(lab, lab.spectra.channels, 0.1),
    "y fastest": lambda lab: with_channels(lab, lab.spectra.channels.reshape(-1, 4, 4).mT.flatten(1)),
    "transmitters' positions alone is mm": lambda lab: replace(lab, positions=lab.positions * 1000),
    "receiver's position alone is cm": lambda lab: with_pose(lab, lab.receiver.position * 100),
    "lengths are in cm": lambda lab: with_pose(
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
    assert remedy in " ".join(inspect_scene(SLIPS[remedy](lab)).doubts)


def test_the_quaternion_offered_is_the_true_one(lab):
    doubt = inspect_scene(scalar_first(lab)).doubts[0]
    offered = [float(cell) for cell in doubt[doubt.index("[") + 1 : doubt.index("]")].split(",")]
    torch.testing.assert_close(
        Pose.from_quaternion([0, 0, 0], offered).rotation, lab.receiver.rotation, atol=5e-3, rtol=0
    )


def test_right_descriptions_raise_no_doubt(lab):
    inspection = inspect_scene(as_pictures(lab))
    assert inspection.doubts == []
    assert inspection.peak_angles.median() < 5
    assert inspect_scene(replace(lab, positions=None, room_size=(6, 5, 3))).doubts == []


def test_the_released_measurements_raise_no_doubt(nerf2_folder):
    inspection = inspect_scene(load_scene(nerf2_folder))
    assert inspection.doubts == []
    assert inspection.peak_angles.mean() == pytest.approx(28, abs=1)
