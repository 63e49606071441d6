"""The networks that read an unordered set of reference images."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from corf_fast.model.config import ModelConfig

SPREAD_FEATURES = 2

_PIXELS_PER_BATCH = 2**20
# The images' mean and mean square, averaged over the 35 rooms of `corpus/rooms`, and the mean's standard
# deviation from room to room. They only centre and scale two inputs, but checkpoints depend on them.
_USUAL_MOMENTS = (0.215, 0.088)
_MOMENT_SCALE = 0.02


def _batches(images: Tensor) -> tuple[Tensor, ...]:
    """Standardise images [n, 1, rows, columns], in batches whose feature maps stay small.

    Their mean is about a quarter, which this moves to 0.
    """
    return (4 * images - 1).split(max(1, _PIXELS_PER_BATCH // images[0].numel()))


def spread(images: Tensor) -> Tensor:
    """How much of the sky a set of images [M, ...] fills, which tells how rich its multipath is: [2].

    The model is told this directly. The encoder learns to tell a few dozen training rooms apart, and its
    tokens say little of how rich a new room is.
    """
    return (
        torch.stack([images.mean(), images.square().mean()]) - images.new_tensor(_USUAL_MOMENTS)
    ) / _MOMENT_SCALE


class Attention(nn.Module):
    """Multi-head attention that never forms the queries x sources matrix, so that any set size fits."""

    def __init__(self, query_width: int, source_width: int, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query = nn.Linear(query_width, width)
        self.key_value = nn.Linear(source_width, 2 * width)
        self.output = nn.Linear(width, width)

    def forward(self, queries: Tensor, sources: Tensor) -> Tensor:
        """[B, n, query_width], [B, M, source_width] -> [B, n, width]."""
        parts = self.query(queries), *self.key_value(sources).chunk(2, dim=-1)
        query, key, value = (part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in parts)
        return self.output(scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))


class _SetLayer(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        width, inner = config.token_width, config.feed_forward
        self.norm = nn.LayerNorm(width)
        self.attention = Attention(width, width, width, config.heads)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, inner), nn.ReLU(), nn.Linear(inner, width)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        normed = self.norm(tokens)
        tokens = tokens + self.attention(normed, normed)
        return tokens + self.feed_forward(tokens)


class ReferenceEncoder(nn.Module):
    """The spectrum CNN and the set Transformer: what Stage I trains and Stage II leaves frozen."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        stages: list[nn.Module] = []
        for before, after in pairwise((1, *config.encoder_channels)):
            convolution = nn.Conv2d(before, after, 3, stride=2, padding=1)
            nn.init.kaiming_normal_(convolution.weight)
            stages += [convolution, nn.ReLU()]
        flat = config.encoder_channels[-1] * config.pooled**2
        last_map = {math.ceil(side / 2 ** len(config.encoder_channels)) for side in config.image}
        # Pooling to the size that a map already has would take a quarter of Stage I's time.
        pool = nn.Identity() if last_map == {config.pooled} else nn.AdaptiveAvgPool2d(config.pooled)
        self.spectrum = nn.Sequential(*stages, pool, nn.Flatten(), nn.Linear(flat, config.token_width))
        layers = (_SetLayer(config) for _ in range(config.token_layers))
        self.context = nn.Sequential(*layers, nn.LayerNorm(config.token_width))

    def forward(self, images: Tensor) -> Tensor:
        """Sets of images [B, M, 1, rows, columns] -> tokens [B, M, token_width]."""
        tokens = torch.cat([self.spectrum(batch) for batch in _batches(images.flatten(0, 1))])
        return self.context(tokens.unflatten(0, images.shape[:2]))


class BearingEncoder(nn.Module):
    """A shallow CNN that keeps the image's grid, pooled over the references by attention and by maximum.

    The attention's scores come from the same CNN, cell by cell, so pooling precedes sampling and
    no anchors x references x channels tensor is needed.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, channels, 3, padding=1), nn.ReLU(), nn.Conv2d(channels, channels + 1, 1)
        )

    def forward(self, images: Tensor) -> Tensor:
        """Images [M, 1, rows, columns] -> [2 channels, rows, columns]."""
        pools = [self._pool(self.layers(batch)) for batch in _batches(images)]
        log_weights, means, maxima = (torch.stack(parts) for parts in zip(*pools, strict=True))
        return torch.cat([(log_weights.softmax(0) * means).sum(0), maxima.amax(0)])

    @staticmethod
    def _pool(maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scores, features = maps.split([1, maps.shape[1] - 1], dim=1)
        log_weight = scores.logsumexp(0)
        return log_weight, ((scores - log_weight).exp() * features).sum(0), features.amax(0)
