import math
from dataclasses import replace

import pytest
import torch
from scipy.stats import spearmanr

from corf_fast import AngularGrid, AntennaArray, CoRF, adapt, load_scene
from corf_fast.adaptation import METHODS, Calibration
from corf_fast.scene import Pose
from corf_fast.scene.spectra import DenseSpectra
from corf_fast.scoring.baselines import direct_path
from corf_fast.scoring.metrics import score_predictor


def test_finds_the_planes_of_a_turned_room(automatic):
    assert automatic.report.chosen == ("coherent",)
    walls = {
        round(math.degrees(math.atan2(plane.normal[1], plane.normal[0]))) % 360: plane.distance
        for plane in automatic.planes
        if plane.kind == "wall"
    }
    assert walls == pytest.approx({33: 5.55, 123: 2.6, 213: 0.45, 303: 1.9}, abs=0.05)
    assert "toward 213° from +x" in str(automatic.report)


def test_gains_over_the_direct_path_about_what_it_expects(automatic, turned_room, held_out_psnr):
    obtained = held_out_psnr(automatic, turned_room)
    assert obtained > held_out_psnr(lambda at: direct_path(turned_room, at), turned_room) + 5
    assert automatic.report.expected_psnr == pytest.approx(obtained, abs=2)


def test_spectra_span_zero_to_one_and_ignore_their_batch(automatic, turned_room):
    positions = turned_room.positions[turned_room.test]
    spectra = automatic(positions)
    assert spectra.amin((1, 2)).tolist() == pytest.approx([0] * 40, abs=1e-6)
    assert spectra.amax((1, 2)).tolist() == pytest.approx([1] * 40, abs=1e-6)
    torch.testing.assert_close(automatic(positions[3:4].numpy()), spectra[3:4], atol=1e-3, rtol=0)
    assert automatic(positions[:0]).shape == (0, *turned_room.grid.shape)


def test_uncertainty_describes_the_adapted_errors(automatic, make_room):
    room = make_room(200, yaw_deg=33.0, seed=1)
    errors = (automatic(room.positions) - room.spectra[:]).square().mean((1, 2))
    uncertainty = automatic.uncertainty(room.positions)
    assert 0.4 < uncertainty.mean() / errors.mean() < 2.5
    assert spearmanr(uncertainty, errors).statistic > 0.3


def test_falls_back_when_nothing_helps(small_model, make_room):
    room = make_room(10)
    field = small_model.condition(room)
    noise = 0.02 * torch.randn(len(room), *room.grid.shape, generator=torch.Generator().manual_seed(0))
    room = replace(room, spectra=DenseSpectra((field(room.positions) + noise).clamp(0, 1)))
    adapted = adapt(field, room)
    assert adapted.report.chosen == ()
    assert "feed-forward." in str(adapted.report)
    assert torch.equal(adapted(room.positions), field(room.positions))


def test_misplaced_references_do_no_harm(small_model, make_room, held_out_psnr):
    room = make_room(16)
    positions = room.positions.clone()
    positions[room.reference] += 0.12 * torch.randn(16, 3, generator=torch.Generator().manual_seed(0))
    room = replace(room, positions=positions)
    field = small_model.condition(room)
    assert held_out_psnr(adapt(field, room), room) > held_out_psnr(field, room) - 0.2


@pytest.mark.parametrize("method", ["auto", "power"])
def test_test_rows_are_never_read(small_model, make_room, brief_fits, method):
    room = make_room(6)
    spectra = room.spectra[:]
    blinded = spectra.index_fill(0, room.test, math.nan)
    field = small_model.condition(room)
    with torch.inference_mode():
        first, second = (
            adapt(field, replace(room, spectra=DenseSpectra(s)), method) for s in (spectra, blinded)
        )
    assert first.report == second.report
    assert torch.equal(first(room.positions), second(room.positions))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda room: room.with_references(3), "4 different positions, and has 3"),
        (lambda room: replace(room, positions=room.positions[:1].expand(len(room), 3)), "and has 1"),
        (lambda room: replace(room, positions=None, room_size=(6, 4.5, 2.8)), "have no positions"),
    ],
)
def test_says_what_it_could_not_do(small_model, turned_room, change, reason):
    room = change(turned_room)
    field = small_model.condition(room)
    adapted = adapt(field, room)
    assert reason in str(adapted.report)
    assert torch.equal(adapted(turned_room.positions), field(turned_room.positions))
    for method in set(METHODS) - {"auto", "none"}:
        with pytest.raises(ValueError, match=f"by {method}: .*{reason}"):
            adapt(field, room, method)


def test_one_cluster_of_references_changes_nothing_far_from_it(small_model, patch):
    field, far = small_model.condition(patch), torch.tensor([[2.0, 1.0, 1.5], [5.5, 0.5, 2.0]])
    adapted = adapt(field, patch)
    assert adapted.report.chosen
    assert "on about one bearing" in str(adapted.report)
    torch.testing.assert_close(adapted(far), field(far), atol=0.03, rtol=0)


def test_few_references_skip_what_needs_more(small_model, turned_room):
    room = turned_room.with_references(5)
    report = str(adapt(small_model.condition(room), room).report)
    assert "planes: not tried: they need 8 references" in report


def test_wrong_arguments_are_named(small_model, turned_room, automatic):
    field = small_model.condition(turned_room)
    moved = replace(turned_room, receiver=Pose.looking_at([0, 0, 1], [1, 0, 1]))
    other = Calibration(AntennaArray.rectangular(spacing=0.12), torch.zeros(3))
    for arguments, options, message in [
        ((small_model, turned_room), {}, "must be a Field"),
        ((automatic, turned_room), {}, "already adapted"),
        ((field, "room/"), {}, "must be a Scene"),
        ((field, turned_room, "best"), {}, "method must be one of auto"),
        ((field, moved), {}, "another receiver pose"),
        ((field.with_grid(AngularGrid()), turned_room), {}, "another grid"),
        ((field, turned_room), {"calibration": "file"}, "must be a Calibration"),
        ((field, turned_room), {"calibration": other}, "another array"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            adapt(*arguments, **options)
    with pytest.raises(ValueError, match="at the receiver"):
        automatic(turned_room.receiver.position[None])


def test_real_measurements_are_interpolated_as_well_as_by_a_plain_gaussian_process(nerf2_folder):
    scene = load_scene(nerf2_folder).with_references(96)
    adapted = adapt(CoRF.pretrained().condition(scene), scene)
    assert score_predictor(adapted, scene, scene.test).mean()["psnr"] > 28.7
