"""The paper's power refinement: a residual on the anchors' powers, in the domain before a softplus."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from corf_fast.adaptation.descent import Schedule
from corf_fast.model import Arrivals, Field
from corf_fast.model.heads import run_layers

_OFFSET_RATE = 5e-3
_NETWORK_RATE = 1e-3
_GEOMETRY_FEATURES = 7
_MAX_LOG_DIRECT_GAIN = 2.0
_LEAST_POWER = 1e-20


@dataclass(frozen=True)
class PowerVariant:
    """Which residuals to fit: the anchors' offsets, a network of hidden `widths`, the direct path's gain."""

    offsets: bool
    widths: tuple[int, ...]
    octaves: int = 2
    direct: bool = False
    schedule: Schedule = Schedule(3000, 100, 1e-4)  # noqa: RUF009 (frozen)


POWER_VARIANTS = {
    "power": PowerVariant(True, (64, 64)),
    "power-offsets": PowerVariant(True, ()),
    "power-network": PowerVariant(False, (64, 64)),
    "power-full": PowerVariant(True, (512, 512, 512), 8, True, Schedule(16_000, 500)),
}


@dataclass(frozen=True, eq=False)
class PowerRefinement:
    """The residual of one room.

    Attributes:
        offsets: [K], shared by all queries, or None.
        layers: the network's weights and biases, alternating, or empty. An output beyond the K-th
            rescales the direct path.
    """

    offsets: Tensor | None
    layers: tuple[Tensor, ...]

    @classmethod
    def neutral(cls, anchors: int, variant: PowerVariant) -> Self:
        """The start of a fit, which changes no power."""
        generator, layers = torch.Generator().manual_seed(0), []
        for fan_in, fan_out in pairwise((_GEOMETRY_FEATURES * (1 + 2 * variant.octaves), *variant.widths)):
            weight = (2 * torch.rand(fan_out, fan_in, generator=generator) - 1) / math.sqrt(fan_in)
            layers += [weight, torch.zeros(fan_out)]
        if layers:
            outputs = anchors + variant.direct
            layers += [torch.zeros(outputs, variant.widths[-1]), torch.zeros(outputs)]
        return cls(torch.zeros(anchors) if variant.offsets else None, tuple(layers))

    def groups(self) -> list[tuple[tuple[Tensor, ...], float]]:
        """The parameters, with their learning rates."""
        groups = [] if self.offsets is None else [((self.offsets,), _OFFSET_RATE)]
        return [*groups, (self.layers, _NETWORK_RATE)] if self.layers else [*groups]

    def __call__(self, field: Field, positions: Tensor, arrivals: Arrivals) -> Arrivals:
        """The field's `arrivals` from world positions [Q, 3], with refined powers and no variances."""
        powers, direct_powers = arrivals.powers.clamp_min(_LEAST_POWER), arrivals.direct_powers
        logits = powers + (-(-powers).expm1()).log()
        if self.offsets is not None:
            logits = logits + self.offsets
        if self.layers:
            residual = self._network(field.receiver.to_array(positions).float() / field.frame.scale)
            anchors = logits.shape[1]
            logits = logits + residual[:, :anchors]
            if residual.shape[1] > anchors:
                direct_powers = direct_powers * (_MAX_LOG_DIRECT_GAIN * residual[:, anchors].tanh()).exp()
        return arrivals._replace(powers=softplus(logits), variances=None, direct_powers=direct_powers)

    def _network(self, points: Tensor) -> Tensor:
        geometry = torch.cat([points, normalize(points, dim=1), points.norm(dim=1, keepdim=True)], dim=1)
        octaves = self.layers[0].shape[1] // (2 * _GEOMETRY_FEATURES)
        angles = (geometry[:, :, None] * (math.pi * 2.0 ** torch.arange(octaves))).flatten(1)
        return run_layers(self.layers, torch.cat([geometry, angles.sin(), angles.cos()], dim=1))

    def tensors(self) -> dict[str, Tensor]:
        """For a file."""
        layers = {f"layer{index}": layer for index, layer in enumerate(self.layers)}
        return layers if self.offsets is None else {"offsets": self.offsets, **layers}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `tensors`."""
        count = len(tensors) - ("offsets" in tensors)
        return cls(tensors.get("offsets"), tuple(tensors[f"layer{index}"] for index in range(count)))
