"""A field in the style of Gaussian splatting: python examples/point_field.py SCENE"""

import math

import torch
from encoding import TransmitterEncoder
from fitting import main
from torch import Tensor, nn

from corf_fast import render_snapshot
from corf_fast.scene import Scene


class PointField(nn.Module):
    """Movable Gaussian blobs radiate with complex gains that follow the transmitter, and add with phase."""

    def __init__(self, scene: Scene, count: int = 64, width: int = 64) -> None:
        super().__init__()
        self.scene = scene
        # In metres, in the array's frame: the blobs start about 2 m in front of it.
        self.centres = nn.Parameter(2 * torch.randn(count, 3) + torch.tensor([0.0, 0.0, 2.0]))
        self.log_radii = nn.Parameter(torch.full((count,), math.log(0.1)))
        self.gains = nn.Sequential(TransmitterEncoder(scene, width), nn.ReLU(), nn.Linear(width, 2 * count))

    def forward(self, positions: Tensor) -> Tensor:
        """Transmitters at world positions [Q, 3] in metres -> spectra [Q, H, W]."""
        array = self.scene.array
        # A blob that fills a wider angle fades faster toward the array's edges.
        angles = self.log_radii.exp() / self.centres.norm(dim=1)
        offsets = 2 * math.pi / array.wavelength * array.positions.norm(dim=1).float()
        responses = torch.exp(-0.5 * torch.outer(angles, offsets) ** 2) * array.steering(self.centres)
        gains = torch.view_as_complex(self.gains(positions).unflatten(1, (-1, 2)))  # [Q, count]
        # Dropping the magnitudes, as the measurements do, would leave training in poor local minima.
        return render_snapshot(gains @ responses, phase_only=False, array=array, grid=self.scene.grid)


if __name__ == "__main__":
    main(PointField)
