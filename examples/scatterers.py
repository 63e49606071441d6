"""The smallest RF field built on the renderer: python examples/scatterers.py SCENE"""

import argparse
from functools import partial

import torch
from torch import Tensor, nn

from corf_fast import Scene, load_scene, reconstruction_loss, render
from corf_fast.baselines import direct_path
from corf_fast.metrics import score_predictor


class Scatterers(nn.Module):
    """The direct path, and fixed scatterers whose powers a small network predicts from the transmitter."""

    def __init__(self, scene: Scene, count: int = 32) -> None:
        super().__init__()
        self.scene = scene
        self.directions = nn.Parameter(torch.randn(count, 3))
        self.log_powers = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, count))

    def forward(self, positions: Tensor) -> Tensor:
        """Transmitters at world positions [Q, 3] in metres -> spectra [Q, H, W]."""
        direct = self.scene.receiver.to_array(positions).float()
        directions = torch.cat([direct[:, None], self.directions.expand(len(direct), -1, -1)], 1)
        scattered = self.log_powers(direct).exp() / len(self.directions)
        powers = torch.cat([torch.ones(len(direct), 1), scattered], 1)
        return render(directions, powers, array=self.scene.array, grid=self.scene.grid)


def main() -> None:
    parser = argparse.ArgumentParser(description=Scatterers.__doc__)
    parser.add_argument("scene", help="a folder in the NeRF² layout, or a .corf file")
    parser.add_argument("--steps", type=int, default=300)
    arguments = parser.parse_args()
    try:
        scene = load_scene(arguments.scene)
        scene = scene if len(scene.test) else scene.with_held_out(0.2)
        positions = scene.positions_of(scene.reference)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    torch.manual_seed(0)
    field = Scatterers(scene)
    optimizer = torch.optim.Adam(field.parameters(), lr=0.01)
    for _ in range(arguments.steps):
        batch = torch.randint(len(positions), (16,))
        loss = reconstruction_loss(field(positions[batch]), scene.spectra[scene.reference[batch]]).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    for name, predict in (("Scatterers", field), ("Direct path alone", partial(direct_path, scene))):
        mean = score_predictor(predict, scene, scene.test).mean()
        print(f"{name:17}  PSNR {mean['psnr']:5.2f} dB  SSIM {mean['ssim']:.3f}  angle {mean['angle']:4.1f}°")


if __name__ == "__main__":
    main()
