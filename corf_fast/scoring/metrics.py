"""Scores of predicted spectra against measured ones: one figure per spectrum, averaged afterwards."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Self

import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from corf_fast.progress import progress_in_batches
from corf_fast.rendering.geometry import AngularGrid
from corf_fast.scene import Scene
from corf_fast.scene.spectra import batch_size

_SSIM_WINDOW = 7


def _check_pair(prediction: Tensor, target: Tensor) -> None:
    if prediction.shape != target.shape or prediction.ndim < 2:
        raise ValueError(
            f"prediction and target must have one shape [..., H, W], "
            f"not {list(prediction.shape)} and {list(target.shape)}"
        )


def _squared_error(prediction: Tensor, target: Tensor) -> Tensor:
    _check_pair(prediction, target)
    return (prediction - target).square().mean((-2, -1))


def psnr(prediction: Tensor, target: Tensor) -> Tensor:
    """Peak signal-to-noise ratio in dB for a data range of 1: [..., H, W] -> [...]."""
    return -10 * _squared_error(prediction, target).log10()


def nmse(prediction: Tensor, target: Tensor) -> Tensor:
    """Squared error over the target's energy: [..., H, W] -> [...]."""
    return _squared_error(prediction, target) / target.square().mean((-2, -1))


def ssim(prediction: Tensor, target: Tensor) -> Tensor:
    """scikit-image's structural similarity for a data range of 1: [..., H, W] -> [...].

    A grid with a side shorter than the window, such as one azimuth cut, is compared line by line.
    """
    _check_pair(prediction, target)
    shape = target.shape[-2:]
    short_axis = shape.index(min(shape)) if min(shape) < _SSIM_WINDOW else None
    first, second = (x.detach().reshape(-1, *shape).float().cpu().numpy() for x in (prediction, target))
    values = [
        float(structural_similarity(a, b, data_range=1.0, channel_axis=short_axis))
        for a, b in zip(first, second, strict=True)
    ]
    return torch.tensor(values, device=target.device).reshape(target.shape[:-2])


def peak_directions(spectra: Tensor, grid: AngularGrid) -> Tensor:
    """The unit direction of each spectrum's strongest cell: [..., H, W] -> float64 [..., 3]."""
    return grid.directions.reshape(-1, 3).to(spectra.device)[spectra.flatten(-2).argmax(-1)]


def angle_between(first: Tensor, second: Tensor) -> Tensor:
    """The great-circle angle in degrees between directions of any length: [..., 3] -> [...]."""
    return torch.atan2(torch.linalg.cross(first, second).norm(dim=-1), (first * second).sum(-1)).rad2deg()


def angle_error(prediction: Tensor, target: Tensor, grid: AngularGrid) -> Tensor:
    """The great-circle angle in degrees between the two peaks: [..., H, W] -> [...]."""
    _check_pair(prediction, target)
    return angle_between(peak_directions(prediction, grid), peak_directions(target, grid)).float()


@dataclass(frozen=True)
class Scores:
    """PSNR in dB, SSIM, NMSE and the peak's angle error in degrees, each [n]."""

    psnr: Tensor
    ssim: Tensor
    nmse: Tensor
    angle: Tensor

    @classmethod
    def concatenate(cls, parts: Iterable["Scores"]) -> Self:
        """Join the scores of several batches."""
        batches = list(parts)
        return cls(*(torch.cat([getattr(batch, f.name) for batch in batches]) for f in fields(cls)))

    def mean(self) -> dict[str, float]:
        """The four averages, by name."""
        return {f.name: float(getattr(self, f.name).double().mean()) for f in fields(self)}


def score(prediction: Tensor, target: Tensor, grid: AngularGrid) -> Scores:
    """All four scores of spectra [n, H, W]."""
    pair = prediction.detach(), target.detach()
    return Scores(psnr(*pair), ssim(*pair), nmse(*pair), angle_error(*pair, grid))


@torch.no_grad()
def score_predictor(predict: Callable[[Tensor], Tensor], scene: Scene, rows: Tensor) -> Scores:
    """Score `predict`, world positions [Q, 3] -> [Q, H, W], on the scene's rows, a batch at a time."""
    return Scores.concatenate(
        score(predict(scene.positions_of(batch)).cpu(), scene.spectra[batch], scene.grid)
        for batch in progress_in_batches(rows, batch_size(scene.grid), "scoring")
    )
