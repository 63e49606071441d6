"""Stage I: teach the reference encoder to tell rooms apart."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from corf_fast.model import CoRF
from corf_fast.training.config import TrainingConfig
from corf_fast.training.processes import Processes
from corf_fast.training.stages.rooms import TrainingRoom


def supervised_contrastive_loss(embeddings: Tensor, labels: Tensor, temperature: float) -> Tensor:
    """The paper's L_sup of unit vectors [B, width] with labels [B], each of which occurs twice or more."""
    itself = torch.eye(len(labels), dtype=torch.bool, device=labels.device)
    log_shares = (embeddings @ embeddings.T / temperature).masked_fill(itself, -math.inf).log_softmax(1)
    positives = (labels[:, None] == labels) & ~itself
    return -(log_shares.masked_fill(~positives, 0).sum(1) / positives.sum(1)).mean()


class ContrastiveObjective(nn.Module):
    """Step number -> the loss to descend, and the figures to log. Its projection head is not kept."""

    terms = ("contrastive",)

    def __init__(
        self, model: CoRF, rooms: Sequence[TrainingRoom], config: TrainingConfig, processes: Processes
    ) -> None:
        super().__init__()
        self.rooms, self.stage, self.seed, self.processes = rooms, config.encoder, config.seed, processes
        self.encoder = model.encoder
        width = model.config.token_width
        self.projection = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))

    def parameter_groups(self) -> list[list[nn.Parameter]]:
        """The parameters to train."""
        return [list(self.parameters())]

    def forward(self, step: int) -> tuple[Tensor, dict[str, Tensor]]:
        processes, device = self.processes, self.processes.device
        total = max(len(self.rooms) * self.stage.sets, processes.count)
        size = min(self.stage.references, *(room.most_references for room in self.rooms))
        labels = torch.arange(total, device=device) % len(self.rooms)
        random = np.random.default_rng([self.seed, 1, step])
        rooms = [self.rooms[index % len(self.rooms)] for index in range(total)]
        sets = [room.draw_references(size, random) for room in rooms]

        mine = processes.share(total)
        images = torch.stack([rooms[index].images(sets[index]) for index in mine]).to(device)
        own = normalize(self.projection(self.encoder(images).mean(1)), dim=1)
        placed = own.new_zeros(total, own.shape[1]).index_copy(0, torch.tensor(mine, device=device), own)
        # Every process sees all sets but differentiates only its own, so the gradients must add, not average.
        embeddings = processes.sum(placed) + (placed - placed.detach())
        loss = supervised_contrastive_loss(embeddings, labels, self.stage.temperature)
        return loss * processes.count, {"contrastive": loss}
