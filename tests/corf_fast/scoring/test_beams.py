from itertools import combinations_with_replacement

import pytest
import torch

from corf_fast import AngularGrid
from corf_fast.scoring import baselines, beams


@pytest.fixture
def free_space(lab):
    def field(positions):
        return baselines.direct_path(lab, positions)

    field.grid = lab.grid
    return field


def test_the_best_beam_points_at_the_transmitter(lab, free_space):
    codebook = AngularGrid([30, 60], [0, 90, 180, 270]).directions.reshape(-1, 3)
    positions = lab.receiver.position + 3 * codebook @ lab.receiver.rotation.T
    ranking = beams.rank_beams(free_space, positions, codebook.numpy() * 5)
    assert ranking[:, 0].tolist() == list(range(8))
    assert torch.equal(ranking.sort().values, torch.arange(8).expand(8, 8))
    assert torch.equal(beams.rank_beams(free_space, positions[2].tolist(), codebook), ranking[2])


def test_the_default_codebook_starts_at_the_boresight(lab, free_space):
    ranking = beams.rank_beams(free_space, lab.receiver.position + lab.receiver.rotation[:, 2])
    assert (len(ranking), int(ranking[0])) == (64, 0)
    assert beams.default_codebook()[0].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("codebook", "message"),
    [([[0, 0, 1], [0, 0, -1]], "beam 1 points more than"), ([[0, 0, 0]], "zero"), ([[1, 2]], r"\[B, 3\]")],
)
def test_bad_codebooks(free_space, codebook, message):
    with pytest.raises(ValueError, match=message):
        beams.rank_beams(free_space, [[3, 3, 1]], codebook)


def test_beam_loss_is_against_the_best_beam_probed_so_far():
    loss = beams.beam_loss(torch.tensor([2, 0, 1]), torch.tensor([[0.01, 1.0, 0.1]]), torch.arange(3))
    assert loss.tolist() == pytest.approx([20, 20, 0])


def test_budgets_are_the_best_that_keep_the_mean():
    generator = torch.Generator().manual_seed(0)
    uncertainty = torch.rand(30, generator=generator)
    losses = torch.rand(30, 8, generator=generator).sort(descending=True).values * uncertainty[:, None] ** 2

    def total_loss(budgets):
        return float(losses.gather(1, beams.allocate_beams(uncertainty, budgets)[:, None] - 1).sum())

    allowed = [plan for plan in combinations_with_replacement(range(1, 9), 3) if sum(plan) == 12]
    budgets = beams.choose_budgets(uncertainty, losses, 4, groups=3)
    assert budgets == min(allowed, key=total_loss)
    probes = beams.allocate_beams(uncertainty, budgets)
    assert probes[uncertainty.argmin()] == budgets[0] < budgets[-1] == probes[uncertainty.argmax()]
