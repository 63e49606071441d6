import numpy as np
import torch

from corf_fast.training.stages.rooms import TrainingRoom


def test_a_flawed_survey_is_of_training_rows_and_leaves_its_room_alone(rooms, tiny):
    room, random = TrainingRoom(rooms[0], tiny), np.random.default_rng(0)
    before = room.images(np.arange(4))
    flawed = room.flawed(6, 8, random)
    references, queries = flawed.draw_task(6, 8, random, partial=False)
    rows = torch.cdist(flawed.scene.positions, rooms[0].positions).argmin(1)
    assert torch.isin(rows, rooms[0].reference).all()
    assert len(set(rows[flawed.pool[references]].tolist() + rows[queries].tolist())) == 6 + len(queries)
    assert (flawed.scene.receiver.position - rooms[0].receiver.position).norm() > 0.01
    errors = (flawed.scene.spectra.channels / rooms[0].spectra.channels[rows]).angle()
    assert errors.std(0).max() < 1e-4 < errors.std(1).min()
    assert torch.equal(room.images(np.arange(4)), before)
