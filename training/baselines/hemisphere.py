"""Directions spread evenly over the half space in front of the array."""

import math

import torch
from torch import Tensor

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def hemisphere(count: int) -> Tensor:
    """Unit vectors [count, 3] on a Fibonacci spiral."""
    index = torch.arange(count, dtype=torch.float64)
    height, azimuth = (index + 0.5) / count, index * _GOLDEN_ANGLE
    radius = (1 - height.square()).sqrt()
    return torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), height], 1).float()
