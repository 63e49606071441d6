"""What must not change a field's spectra, and what must."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from corf_fast import AngularGrid, AntennaArray, CoRF
from corf_fast.model import encoder
from corf_fast.scene import Pose
from corf_fast.scoring.baselines import direct_path
from corf_fast.scoring.metrics import angle_error, psnr

QUERIES = slice(30, 40)


def predict(model, scene, positions=None):
    return model.condition(scene).with_variance(scene.positions[QUERIES] if positions is None else positions)


def assert_same(first, second):
    assert_close(first, second, rtol=1e-3, atol=2e-5)


def mounted(room, tilt_deg):
    """The room with its array tilted from straight down, and rolled."""
    rotation = Rotation.from_euler("ZXZ", [40, 180 - tilt_deg, 25], degrees=True).as_matrix()
    return replace(room, receiver=Pose(room.receiver.position, rotation))


@pytest.mark.parametrize("count", [1, 2, 7, 30])
def test_any_number_of_references_in_any_order(model, room, count):
    rows = torch.randperm(30, generator=torch.Generator().manual_seed(count))[:count]
    spectra, variance = predict(model, room.with_references(rows))
    assert spectra.amin((1, 2)).tolist() == [0] * 10
    assert_close(spectra.amax((1, 2)), torch.ones(10))
    assert (variance > 0).all()
    assert_same(predict(model, room.with_references(rows.flip(0))), (spectra, variance))


def test_the_networks_themselves_ignore_the_order(model, room):
    # Without positions the references are read by row number, which this reverses.
    unplaced = replace(room, positions=None, room_size=(6, 5, 3))
    reverse, queries = unplaced.subset(range(39, -1, -1)), room.positions[QUERIES]
    assert_same(predict(model, reverse, queries), predict(model, unplaced, queries))


def test_references_read_in_batches_give_the_same_field(model, room, monkeypatch):
    whole = predict(model, room)
    monkeypatch.setattr(encoder, "_PIXELS_PER_BATCH", 5 * math.prod(model.config.image))
    assert_same(predict(model, room), whole)


def test_thousands_of_references(remeasured, room):
    many = remeasured(
        channels=room.spectra.channels[:12].repeat(200, 1),
        positions=room.positions[:12].repeat(200, 1),
        reference=range(2400),
    )
    model = CoRF.pretrained()
    # More references outweigh more of the trained temperature, so only without the fit is the field the same.
    assert_close(predict(model, many, room.positions[QUERIES]), predict(model, room), rtol=0.1, atol=1e-3)
    model.config = replace(model.config, fit_temperature=False)
    assert_close(predict(model, many, room.positions[QUERIES]), predict(model, room), rtol=0, atol=1e-3)


@pytest.mark.parametrize("tilt_deg", [None, 0, 5, 11.5, 30, 90, 180])
def test_origin_and_heading_do_not_matter(model, room, tilt_deg):
    room = room if tilt_deg is None else mounted(room, tilt_deg)
    turn = torch.from_numpy(Rotation.from_euler("z", 137, degrees=True).as_matrix())
    shift = torch.tensor([4.5e5, -5.4e6, 31.0], dtype=torch.float64)  # Map coordinates.
    receiver = Pose(turn @ room.receiver.position + shift, turn @ room.receiver.rotation)
    moved = replace(room, positions=room.positions @ turn.T + shift, receiver=receiver)
    assert_same(predict(model, moved), predict(model, room))


@pytest.mark.parametrize("tilt_deg", [0, 5, 30])
def test_an_array_on_the_ceiling_sees_the_transmitters_below(remeasured, room, tilt_deg):
    receiver = mounted(room, tilt_deg).receiver
    below = torch.rand(40, 3, generator=torch.Generator().manual_seed(0)) * 1.5 - torch.tensor(
        [0.7, 0.7, 2.7]
    )
    positions = receiver.position + below
    channels = room.array.steering(receiver.to_array(positions))
    scene = remeasured(channels=channels, positions=positions, receiver=receiver)
    assert angle_error(predict(CoRF.pretrained(), scene)[0], scene.spectra[QUERIES], scene.grid).max() < 7


def test_a_query_does_not_depend_on_its_neighbours(model, room):
    field = model.condition(room)
    queries = torch.cat([room.positions, room.receiver.position[None] + 1e5])
    together = field.with_variance(queries)
    for row in (0, 17, 40):
        alone = field.with_variance(queries[row : row + 1])
        assert_same([part[0] for part in alone], [part[row] for part in together])


def test_only_the_references_are_read(model, remeasured, room):
    channels, positions = room.spectra.channels.clone(), room.positions.clone()
    channels[12:], positions[12:] = channels[12:].conj(), 3 * positions[12:]
    other = remeasured(channels=channels, positions=positions)
    assert_close(predict(model, other, room.positions[QUERIES]), predict(model, room), rtol=0, atol=0)


def test_the_references_matter(model, remeasured, room):
    other = remeasured(channels=room.spectra.channels.conj())
    assert (predict(model, other)[0] - predict(model, room)[0]).abs().max() > 2e-4


def test_a_room_size_stands_in_for_the_references_positions(demo_room):
    model, placed = CoRF.pretrained(), demo_room.with_references(32)
    unplaced = replace(placed, positions=None)
    queries = placed.positions[QUERIES]
    assert psnr(predict(model, unplaced, queries)[0], predict(model, placed)[0]).min() > 32


def test_another_grid_gives_the_same_propagation(remeasured, room):
    model = CoRF.pretrained()
    fine = model.condition(remeasured(grid=AngularGrid()))
    odd = AngularGrid(np.linspace(89, 0, 41), np.linspace(-180, 177, 107))
    spectra = predict(model, remeasured(grid=odd))[0]
    assert spectra.shape == (10, 41, 107)
    assert_close(spectra, fine.with_grid(odd)(room.positions[QUERIES]), rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "array",
    [
        AntennaArray.rectangular(3, 3),
        AntennaArray.rectangular(8, 2),
        AntennaArray.rectangular(spacing=0.06, frequency=2.4e9),
        AntennaArray(np.random.default_rng(0).uniform(-0.25, 0.25, (11, 3)), 920e6),
    ],
    ids=repr,
)
def test_other_arrays_render_through_their_own_geometry(remeasured, room, array):
    scene = remeasured(channels=array.steering(room.receiver.to_array(room.positions)), array=array)
    spectra, queries = predict(CoRF.pretrained(), scene)[0], room.positions[QUERIES]
    assert psnr(spectra, direct_path(scene, queries)).mean() > 17
    if array.frequency == 920e6:
        assert (
            psnr(spectra, direct_path(scene, queries)).mean()
            > psnr(spectra, direct_path(room, queries)).mean()
        )
