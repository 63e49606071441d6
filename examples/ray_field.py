"""A field in the style of NeRF²: python examples/ray_field.py SCENE"""

import math

import torch
from encoding import FEATURES, TransmitterEncoder, encode
from fitting import main
from torch import Tensor, nn

from corf_fast import render
from corf_fast.scene import Scene


class RayField(nn.Module):
    """An MLP gives each point of a ray an attenuation and a complex signal; each ray is one arrival."""

    def __init__(self, scene: Scene, rays: int = 128, samples: int = 4, width: int = 64) -> None:
        super().__init__()
        self.scene = scene
        # A spiral spreads the rays evenly over the half space in front of the array.
        height = (torch.arange(rays) + 0.5) / rays
        ring = torch.polar((1 - height**2).sqrt(), torch.arange(rays) * math.pi * (3 - math.sqrt(5)))
        self.directions = torch.stack([ring.real, ring.imag, height], 1)
        self.points = encode(self.directions[:, None] * torch.linspace(1 / samples, 1, samples)[:, None])

        self.space = nn.Sequential(nn.Linear(FEATURES, width), nn.ReLU(), nn.Linear(width, width))
        self.attenuation = nn.Linear(width, 2)
        self.transmitter = TransmitterEncoder(scene, width)
        self.signal = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 2))

    def forward(self, positions: Tensor) -> Tensor:
        """Transmitters at world positions [Q, 3] in metres -> spectra [Q, H, W]."""
        features = self.space(self.points)  # [rays, samples, width]
        decay, delay = self.attenuation(features).unbind(-1)
        transmittance = torch.complex(-nn.functional.softplus(decay), delay).cumsum(-1).exp()
        signals = torch.view_as_complex(self.signal(features + self.transmitter(positions)[:, None, None]))
        powers = (transmittance * signals).sum(-1).abs().square()  # [Q, rays]
        return render(self.directions, powers, array=self.scene.array, grid=self.scene.grid)


if __name__ == "__main__":
    main(RayField)
