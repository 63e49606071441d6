"""What scoring needs of predicted and measured spectra: by the C++ kernel, or by PyTorch on any device."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from corf_fast.kernels import backends
from corf_fast.kernels.operators import dense, records_gradient, watched

SSIM_WINDOW = 7
# SSIM's stabilising constants (Wang et al., 2004) for a data range of 1.
_C1, _C2 = 0.01**2, 0.03**2


class Comparison(NamedTuple):
    """Of B pairs of spectra."""

    squared_error: Tensor
    """[B]: the mean over the cells."""
    squared_target: Tensor
    """[B]: the mean over the cells."""
    ssim: Tensor | None
    """[B], if it was asked for. It carries no gradient."""
    peaks: Tensor
    """[B, 2] int64: the flat index of the prediction's greatest cell, and of the target's."""


def compare(prediction: Tensor, target: Tensor, with_ssim: bool) -> Comparison:
    """Compare spectra [B, H, W], both float32 or both float64. SSIM needs a side of 7 cells or more."""
    pair = prediction, target
    if (
        prediction.is_cpu
        and backends.HAS_CPU
        and min(prediction.shape[1:]) >= SSIM_WINDOW
        and not (watched(pair) or records_gradient(pair))
    ):
        return Comparison(*backends.load("cpu").score(dense(prediction), dense(target), with_ssim))
    return compare_in_torch(prediction, target, with_ssim)


def compare_in_torch(prediction: Tensor, target: Tensor, with_ssim: bool) -> Comparison:
    """The specification of `compare`."""
    return Comparison(
        (prediction - target).square().mean((1, 2)),
        target.square().mean((1, 2)),
        _ssim(prediction.detach(), target.detach()) if with_ssim else None,
        torch.stack([prediction.flatten(1).argmax(1), target.flatten(1).argmax(1)], 1),
    )


def _ssim(prediction: Tensor, target: Tensor) -> Tensor:
    """The mean over the windows that lie inside the grid. Along a side that is too short, they are 1 wide.

    It is written in the spectra's sum and difference, in which rounding cancels as they come closer.
    """
    rows, columns = (SSIM_WINDOW if side >= SSIM_WINDOW else 1 for side in target.shape[1:])
    both = torch.stack([prediction + target, prediction - target], 1)
    means = torch.cat([both, both.square()], 1)
    for window in ((rows, 1), (1, columns)):
        means = avg_pool2d(means, window, stride=1)
    levels = means[:, :2].square()
    variances = (means[:, 2:] - levels) * (rows * columns / (rows * columns - 1))
    luminance, structure = (
        (terms[:, 0] - terms[:, 1] + 2 * constant) / (terms[:, 0] + terms[:, 1] + 2 * constant)
        for terms, constant in ((levels, _C1), (variances, _C2))
    )
    return (luminance * structure).mean((1, 2))
