"""Fourier features, which let a small MLP follow detail in space."""

import math

import torch
from torch import Tensor, nn

from corf_fast.scene import Scene

OCTAVES = 4
FEATURES = 6 * OCTAVES


def encode(points: Tensor) -> Tensor:
    """Points within about the unit ball: [..., 3] -> [..., FEATURES]."""
    angles = (points[..., None] * (math.pi / 2) * 2 ** torch.arange(OCTAVES)).flatten(-2)
    return torch.cat([angles.sin(), angles.cos()], -1)


class TransmitterEncoder(nn.Module):
    """World positions [Q, 3] in metres -> [Q, width], scaled to the region that the references cover."""

    def __init__(self, scene: Scene, width: int) -> None:
        super().__init__()
        references = scene.positions_of(scene.reference)
        self.centre = references.mean(0)
        self.radius = (references - self.centre).norm(dim=1).max().clamp(min=scene.array.wavelength)
        self.layers = nn.Sequential(nn.Linear(FEATURES, width), nn.ReLU(), nn.Linear(width, width))

    def forward(self, positions: Tensor) -> Tensor:
        return self.layers(encode(((positions - self.centre) / self.radius).float()))
