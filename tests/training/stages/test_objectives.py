"""Each stage's losses against the paper's equations, and where their gradients go."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from corf_fast import CoRF, reconstruction_loss
from corf_fast.model import Field
from corf_fast.scene.spectra import DenseSpectra
from corf_fast.training.processes import Processes
from corf_fast.training.stages.contrastive import supervised_contrastive_loss
from corf_fast.training.stages.propagation import (
    PropagationObjective,
    margin_loss,
    spectrum_losses,
    thinning_stride,
    uncertainty_loss,
)
from corf_fast.training.stages.rooms import TrainingRoom


def objective(scenes, config):
    torch.manual_seed(0)
    rooms = [TrainingRoom(scene, config) for scene in scenes]
    return PropagationObjective(CoRF(config.model), rooms, config, Processes(torch.device("cpu")), "auto")


def test_contrastive_loss_is_the_papers_sum():
    torch.manual_seed(0)
    z, labels = torch.nn.functional.normalize(torch.randn(7, 5).double()), [0, 1, 0, 2, 1, 2, 2]
    expected = 0
    for b in range(7):
        others = [c for c in range(7) if c != b]
        shares = {c: math.exp(z[b] @ z[c] / 0.1) for c in others}
        expected -= np.mean(
            [math.log(shares[c] / sum(shares.values())) for c in others if labels[c] == labels[b]]
        )
    assert float(supervised_contrastive_loss(z, torch.tensor(labels), 0.1)) == pytest.approx(expected / 7)


def test_uncertainty_loss_is_a_gaussian_likelihood():
    prediction, variance, target = torch.rand(3, 2, 5, 6, generator=torch.Generator().manual_seed(0))
    expected = (
        -Normal(prediction, (variance + 1e-4).sqrt()).log_prob(target).mean() - math.log(2 * math.pi) / 2
    )
    assert_close(uncertainty_loss(prediction, variance, target), expected)


def test_margin_loss_is_a_hinge_for_each_query():
    loss = margin_loss(torch.tensor([0.30, 0.30, 0.30]), torch.tensor([0.29, 0.31, 0.90]), 0.02)
    assert float(loss) == pytest.approx((0.03 + 0.01 + 0) / 3, abs=1e-6)


def test_the_total_weighs_the_terms_and_warms_the_content_loss_in(rooms, tiny):
    weights = {
        "content_weight": 0.5,
        "content_warm_in": 400,
        "margin_weight": 3.0,
        "uncertainty_weight": 0.25,
        "ranking_weight": 1.0,
    }
    stage = objective(rooms, tiny.updated({"field": weights | {"margin_every": 1}}))
    for step, content in ((99, 0.125), (1000, 0.5)):
        total, terms = stage(step)
        auxiliary = (
            content * terms["content"] + 3 * terms["margin"] + 0.25 * terms["uncertainty"] + terms["ranking"]
        )
        assert_close(total, terms["reconstruction"] + auxiliary)


def test_one_scene_has_no_reference_use_losses(rooms, tiny):
    assert set(objective(rooms[:1], tiny)(0)[1]) == {"reconstruction", "uncertainty", "ranking"}


@pytest.mark.parametrize(
    ("term", "reached"),
    [
        ("uncertainty", lambda name: name.startswith("uncertainty.")),
        ("ranking", lambda name: name.startswith("uncertainty.")),
        ("reconstruction", lambda name: not name.startswith(("uncertainty.", "encoder."))),
    ],
)
def test_gradients_reach_their_own_branch_and_never_the_encoder(rooms, tiny, term, reached):
    stage = objective(rooms, tiny)
    stage(0)[1][term].backward()
    for name, parameter in stage.model.named_parameters():
        assert (parameter.grad is not None and bool(parameter.grad.any())) == reached(name), name


def test_queries_are_training_rows_outside_the_set(rooms, tiny):
    room, random = TrainingRoom(rooms[0], tiny), np.random.default_rng(0)
    for count in (1, 20, 1000):
        references, queries = room.draw_task(count, 1000, random, partial=False)
        assert len(references) == min(count, 30)
        assert sorted([*queries.tolist(), *room.pool[references].tolist()]) == rooms[0].reference.tolist()


def test_a_partial_draw_is_a_ball_of_the_room(rooms, tiny):
    room, random, sizes = TrainingRoom(rooms[0], tiny), np.random.default_rng(0), set()
    distances = torch.cdist(rooms[0].positions[:60], rooms[0].positions[:60])
    for _ in range(10):
        references, queries = room.draw_task(4, 1000, random, partial=True)
        drawn = sorted([*queries.tolist(), *room.pool[references].tolist()])
        assert drawn in distances.argsort()[:, : len(drawn)].sort().values.tolist()
        sizes.add(len(drawn))
    assert min(sizes) < 30 < max(sizes)


def test_thinned_targets_are_the_same_from_channels_and_from_pictures(rooms, tiny):
    config, rows = tiny.updated({"field": {"grid_cells": 200}}), torch.arange(5)
    pictures = replace(rooms[0], spectra=DenseSpectra(rooms[0].spectra[:]))
    first, second = (TrainingRoom(scene, config) for scene in (rooms[0], pictures))
    assert first.targets(rows).shape == (5, *first.grid.shape) == (5, 9, 18)
    assert_close(first.targets(rows), second.targets(rows), rtol=0, atol=1e-4)


def test_the_psnr_term_is_added_to_the_papers_loss():
    target = torch.rand(2, 9, 9, generator=torch.Generator().manual_seed(0))
    plain, added = (spectrum_losses(target + 0.1, target, weight, "auto") for weight in (0, 0.5))
    assert torch.equal(plain, reconstruction_loss(target + 0.1, target))
    assert_close(added - plain, torch.full((2,), 0.5 * math.log(101)))


def test_a_zoom_changes_ranges_and_no_direction(rooms, tiny, monkeypatch):
    seen, arrivals = [], Field.arrivals

    def watched(field, positions, **settings):
        seen.append((field.receiver.to_array(positions), field.frame.scale))
        return arrivals(field, positions, **settings)

    monkeypatch.setattr(Field, "arrivals", watched)
    for zoom_jitter in (0.0, 0.5):
        objective(rooms[:1], tiny.updated({"field": {"zoom_jitter": zoom_jitter}}))(0)
    (points, scale), (zoomed_points, zoomed_scale) = seen
    assert abs(zoomed_scale / scale - 1) > 0.05
    assert_close(zoomed_points / zoomed_scale, points / scale, rtol=1e-5, atol=1e-6)


def test_mirroring_exchanges_left_and_right(rooms, tiny):
    room, references = TrainingRoom(rooms[0], tiny), np.arange(4)
    assert_close(room.images(references, True), room.images(references).flip(-1))
    plain, mirrored = (room.frame(references, flag) for flag in (False, True))
    points = torch.tensor([[0.3, 0.5, -0.2], [-0.4, -0.1, 0.3]])
    assert_close(mirrored.embed(mirrored.to_array(points), 2), plain.embed(plain.to_array(points), 2))
    assert_close(mirrored.to_array(points), plain.to_array(points * torch.tensor([1, -1, 1])))


@pytest.mark.parametrize("lattice", [(20, 20, 10), (10, 10, 5), (14, 14, 7), (28, 28, 14)])
def test_thinning_keeps_every_plane_of_the_lattice(lattice):
    kept = np.arange(math.prod(lattice))[:: thinning_stride(lattice, 600)]
    assert 300 < len(kept) <= 600
    assert [len(set(axis)) for axis in np.unravel_index(kept, lattice)] == list(lattice)
    assert thinning_stride(lattice, 0) == 1
