"""GRaF (Yang, Chen and Du, CVPR 2026): a transformer reads the nearest references along each ray."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from corf_fast.training.baselines.layers import Encoding
from corf_fast.training.baselines.system import Queries, Settings, System, ray_by_ray

_NEAR_M, _FAR_M = 0.5, 6.5  # The original's.
_RELATIONS = 7


@dataclass(frozen=True, kw_only=True)
class GRaFSettings(Settings):
    """`depth` layers of `width` attend over `neighbours` references, and the `samples` points of a ray.

    The picture encoder has `blocks` residual blocks of `channels`, at every `stride`-th cell.
    """

    neighbours: int
    samples: int
    depth: int
    width: int
    heads: int
    channels: int
    blocks: int
    stride: int
    point: Encoding
    view: Encoding
    transmitter: Encoding


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


class _Residual(nn.Sequential):
    def __init__(self, channels: int) -> None:
        first, second = (nn.Conv2d(channels, channels, 3, padding=1) for _ in range(2))
        super().__init__(nn.GroupNorm(1, channels), first, nn.ReLU(), second)

    def forward(self, features: Tensor) -> Tensor:
        return features + super().forward(features)


class _Layer(nn.Module):
    """Attention across the neighbours, by subtraction and channel by channel, and then along the ray."""

    def __init__(self, settings: GRaFSettings) -> None:
        super().__init__()
        width, narrow = settings.width, settings.width // 4
        self.heads = settings.heads
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(3))
        self.query, self.key = nn.Linear(width, narrow), nn.Linear(settings.channels + 1, narrow, bias=False)
        self.value, self.score = nn.Linear(settings.channels + 1, width), nn.Linear(narrow, width)
        self.relation = _mlp(_RELATIONS, narrow, narrow + width)
        self.from_point = nn.Linear(settings.point.size + settings.view.size, width, bias=False)
        self.from_transmitter = nn.Linear(settings.transmitter.size, width, bias=False)
        self.mix = _mlp(width, 4 * width, width)
        self.along, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(
        self, state: Tensor, features: Tensor, relations: Tensor, places: Tensor, sources: Tensor
    ) -> Tensor:
        """Update `state` [Q, r, S, width].

        Args:
            features, relations: the L neighbours' [L, Q, r, 1, ·] and [L, Q, r, S, ·].
            places, sources: the encoded points [r, S, ·] and transmitters [Q, 1, 1, ·].
        """
        to_key, to_value = self.relation(relations).split([self.key.out_features, state.shape[-1]], -1)
        scores = self.score((self.key(features) - self.query(self.norms[0](state)) + to_key).relu())
        state = state + (scores.softmax(0) * (self.value(features) + to_value)).sum(0)
        state = state + self.mix(
            self.norms[1](state) + self.from_point(places) + self.from_transmitter(sources)
        )
        parts = self.along(self.norms[2](state)).flatten(0, 1).unflatten(-1, (3, self.heads, -1))
        along = nn.functional.scaled_dot_product_attention(*parts.permute(2, 0, 3, 1, 4))
        return state + self.merge(along.transpose(1, 2).reshape(state.shape))


class GRaF(System):
    """A ray's amplitude is a weighted mean of the neighbours' along it, plus a correction."""

    title = "GRaF"
    presets: ClassVar = {
        "compact": GRaFSettings(
            steps=2400,
            batch=16,
            rays=48,
            rate=0.01,
            weight_decay=0.01,
            prior=60,
            rays_per_beam=3,
            neighbours=6,
            samples=2,
            depth=1,
            width=32,
            heads=1,
            channels=15,
            blocks=0,
            stride=2,
            point=Encoding(-2, -1),
            view=Encoding(0, 2),
            transmitter=Encoding(-2, -1),
        ),
        "paper": GRaFSettings(
            steps=250_000,
            batch=1,
            rays=64,
            rate=5e-4,
            neighbours=32,
            samples=64,
            depth=4,
            width=64,
            heads=4,
            channels=128,
            blocks=13,
            stride=4,
            point=Encoding(0, 9),
            view=Encoding(0, 9),
            transmitter=Encoding(0, 9),
        ),
    }
    reads_references = True
    settings: GRaFSettings

    def __init__(self, settings: GRaFSettings) -> None:
        super().__init__(settings)
        channels, width = settings.channels, settings.width
        stem = nn.Conv2d(1, channels, 7, settings.stride, padding=3)
        self.encoder = nn.Sequential(stem, nn.ReLU(), *(_Residual(channels) for _ in range(settings.blocks)))
        self.first = nn.Linear(channels + 1, width)
        self.layers = nn.ModuleList(_Layer(settings) for _ in range(settings.depth))
        self.norm = nn.LayerNorm(width)
        # Neighbours come nearest first, so an output can stand for a rank.
        self.readout = nn.Linear(width, settings.neighbours + 2)
        nn.init.zeros_(self.readout.weight)

    def _nearest(self, queries: Queries) -> Tensor:
        """The rows [L, Q] of each query's neighbours. If there are too few, the last is repeated."""
        distances = (queries.transmitters[:, None] - queries.room.positions).norm(dim=-1)
        if queries.hidden is not None:
            distances = distances.masked_fill(queries.hidden, torch.inf)
        ranks = torch.arange(self.settings.neighbours, device=distances.device)
        last = (distances.isfinite().sum(1, keepdim=True) - 1).clamp(min=0)
        rows = distances.topk(min(len(ranks), distances.shape[1]), largest=False).indices
        return rows.gather(1, ranks.minimum(last)).mT

    def cast(self, queries: Queries) -> Tensor:
        settings, room, transmitters = self.settings, queries.room, queries.transmitters
        rows = self._nearest(queries)
        pictures = room.pictures[rows]  # [L, Q, h, w]
        maps = self.encoder(pictures.flatten(0, 1)[:, None] - 0.5)
        map_width, maps = (
            maps.shape[-1],
            maps.flatten(2).mT.unflatten(0, rows.shape),
        )  # [L, Q, cells, channels]
        neighbours = room.positions[rows][:, :, None, None]
        targets = transmitters[:, None, None]
        sources = settings.transmitter(targets, room.spacing_m)
        ranges = 1 / torch.linspace(1 / _NEAR_M, 1 / _FAR_M, settings.samples, device=rows.device)

        def trace(cells: Tensor) -> Tensor:
            row, column = cells // pictures.shape[-1], cells % pictures.shape[-1]
            amplitudes = pictures.flatten(2).index_select(2, cells)  # [L, Q, r]
            around = maps.index_select(2, row // settings.stride * map_width + column // settings.stride)
            features = torch.cat([around, 4 * amplitudes[..., None] - 1], -1)[:, :, :, None]
            rays = room.canvas.directions[cells][:, None].expand(-1, len(ranges), -1)
            points = rays * ranges[:, None]
            places = torch.cat([settings.point(points), settings.view(rays)], -1)
            relations = _relations(points, rays, targets, neighbours)
            state = self.first(features.mean(0)).expand(-1, -1, len(ranges), -1)
            for layer in self.layers:
                state = layer(state, features, relations, places, sources)
            outputs = self.readout(self.norm(state).mean(2)).movedim(-1, 0)
            return (outputs[2:].softmax(0) * amplitudes).sum(0) * 2 * outputs[1].sigmoid() + 0.1 * outputs[0]

        return ray_by_ray(trace, queries.cells, rows.numel() * settings.samples * settings.width)


def _relations(points: Tensor, rays: Tensor, targets: Tensor, neighbours: Tensor) -> Tensor:
    """How a neighbour's view of each point differs from the query's: [L, Q, r, S, _RELATIONS].

    Args:
        points, rays: [r, S, 3], the samples and their rays' unit directions.
        targets, neighbours: the transmitters [Q, 1, 1, 3] and [L, Q, 1, 1, 3].
    """
    own, other = (nn.functional.normalize(source - points, dim=-1) for source in (targets, neighbours))
    turn, apart = own - other, (targets - neighbours).norm(dim=-1)
    numbers = (turn.norm(dim=-1), (own * rays).sum(-1), (other * rays).sum(-1), (apart + 0.01).log() / 2)
    return torch.cat([2 * turn, torch.stack(torch.broadcast_tensors(*numbers), -1)], -1)
