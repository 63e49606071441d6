"""The parts that NeRF gave to three of the systems: Fourier features, and an MLP with a skip."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Encoding:
    """A vector, and its sines and cosines at 2^lowest to 2^highest radians per unit.

    Attributes:
        blur: a transmitter's features are averaged over a Gaussian of this many spacings of the references,
            which fades the octaves that they are too sparse to determine.
    """

    lowest: int
    highest: int
    blur: float = 0.0

    @property
    def size(self) -> int:
        return 3 + 6 * (self.highest - self.lowest + 1)

    def __call__(self, vectors: Tensor, spacing_m: float = 0.0) -> Tensor:
        """[..., 3] -> [..., size]."""
        frequencies = 2.0 ** torch.arange(self.lowest, self.highest + 1, device=vectors.device)
        angles = vectors[..., None] * frequencies
        fade = torch.exp(-0.5 * (self.blur * spacing_m * frequencies).square().clamp(max=40))
        waves = torch.cat([fade * angles.sin(), fade * angles.cos()], -1)
        return torch.cat([angles[..., 0], waves.flatten(-2)], -1)


class SkipMLP(nn.Module):
    """`depth` ReLU layers, [..., inputs] -> [..., width], whose input enters again after the middle one."""

    def __init__(self, inputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.skip = depth // 2 + 1
        sizes = [inputs, *(width + inputs * (index == self.skip) for index in range(1, depth))]
        self.layers = nn.ModuleList(nn.Linear(size, width) for size in sizes)
        for weight in self.layers.parameters():
            if weight.ndim == 2:
                nn.init.kaiming_uniform_(weight, nonlinearity="relu")

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = inputs
        for index, layer in enumerate(self.layers):
            hidden = layer(torch.cat([hidden, inputs], -1) if index == self.skip else hidden).relu_()
        return hidden
