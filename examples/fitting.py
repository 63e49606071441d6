"""What both examples do with their field: train it on a scene's references and score it on the tests."""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from tqdm import trange

from corf_fast import load_scene, reconstruction_loss
from corf_fast.baselines import direct_path, nearest_reference
from corf_fast.metrics import score_predictor
from corf_fast.scene import Scene

BATCH = 16
LEARNING_RATE = 5e-3


def train(field: nn.Module, scene: Scene, steps: int) -> None:
    """Fit `field`, from world positions [Q, 3] to spectra [Q, H, W], to the scene's references."""
    optimizer = torch.optim.Adam(field.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc="Training", disable=None):
        rows = scene.reference[torch.randint(len(scene.reference), (BATCH,))]
        loss = reconstruction_loss(field(scene.positions_of(rows)), scene.spectra[rows]).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def main(make_field: Callable[[Scene], nn.Module]) -> None:
    parser = argparse.ArgumentParser(description=make_field.__doc__)
    parser.add_argument("scene", help="a folder in the NeRF² layout, or a .corf file")
    parser.add_argument("--steps", type=int, default=500)
    arguments = parser.parse_args()
    try:
        scene = load_scene(arguments.scene)
        scene = scene if len(scene.test) else scene.with_held_out(0.2)
        torch.manual_seed(0)
        field = make_field(scene)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    train(field, scene, arguments.steps)

    predictors: dict[str, Callable[[Tensor], Tensor]] = {
        type(field).__name__: field,
        "Direct path alone": partial(direct_path, scene),
        "Nearest reference": partial(nearest_reference, scene),
    }
    print(f"{scene.name}: {len(scene.test)} test spectra from {len(scene.reference)} references")
    for name, predict in predictors.items():
        mean = score_predictor(predict, scene, scene.test).mean()
        line = "PSNR {psnr:5.2f} dB  SSIM {ssim:.3f}  NMSE {nmse:.3f}  angle {angle:4.1f}°".format(**mean)
        print(f"{name:17}  {line}")
