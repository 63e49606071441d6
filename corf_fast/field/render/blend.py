"""The predictors that cross-validation chose, and their shares of the picture."""

from dataclasses import dataclass

import torch
from torch import Tensor

from corf_fast.field.propagation.images import ImagePaths
from corf_fast.field.render.canvas import Canvas
from corf_fast.field.smooth import SmoothField
from corf_fast.field.stage import Stage
from corf_fast.kernels import Backend

# Scattered power adds less to an expected amplitude than to an expected power, and raises the peak that a
# picture is divided by. Fitted to the hard development rooms, with magnitudes and without.
_SCATTER_IN_MEAN = {False: 0.35, True: 0.2}
_SCATTER_IN_PEAK = {False: 1.8, True: 1.5}


def scattered_share(mean: Tensor) -> Tensor:
    """The share [Q] of a snapshot's unit power that its mean, complex [Q, N], leaves to chance."""
    return (1 - torch.view_as_real(mean).square().sum(2).mean(1)).clamp_min(1e-5)


def expected_picture(
    paths: ImagePaths, offsets: Tensor, canvas: Canvas, backend: Backend
) -> tuple[Tensor, Tensor]:
    """The mean amplitudes [Q, C] of the normalised pictures from `offsets` [Q, 3], and `scattered_share`."""
    mean, covariance = paths(offsets)
    scatter, outer = scattered_share(mean), mean[:, :, None] * mean[:, None].conj()
    amplitudes = canvas.amplitudes(outer.add(covariance, alpha=_SCATTER_IN_MEAN[paths.phase_only]), backend)
    peak = amplitudes.amax(1).square() + _SCATTER_IN_PEAK[paths.phase_only] * mean.shape[1] * scatter
    return amplitudes * peak.rsqrt()[:, None], scatter


@dataclass(eq=False, repr=False)
class Interpolation(Stage):
    """The references' pictures as a smooth function of position: `coefficients` of `patterns` [r, C]."""

    coefficients: SmoothField
    patterns: Tensor

    def forward(self, offsets: Tensor) -> Tensor:
        """The amplitudes [Q, C] at `offsets` [Q, 3]."""
        return self.coefficients(offsets) @ self.patterns


@dataclass(eq=False, repr=False)
class Blend(Stage):
    """A picture's amplitudes as `level` plus each predictor's times its share. One with no share is None.

    Attributes:
        shares: of the paths, the interpolation, the model's arrivals and the direct path alone.
        sharpness: the expected squared error is in proportion to the paths' scattered share to this power.
        middle, radius: the ball, in metres from the receiver, of a survey too small to speak for the room.
            Outside it the blend fades into the model's arrivals. A radius of 0 means that it never does.
    """

    paths: ImagePaths | None
    interpolation: Interpolation | None
    shares: tuple[float, ...]
    level: float
    middle: Tensor
    radius: float = 0.0
    sharpness: float = 1.0

    def reach(self, offsets: Tensor) -> Tensor:
        """[Q]: 1 in the survey's ball, falling to 0 about a diameter and a half outside it."""
        outside = ((offsets - self.middle).norm(dim=1) / self.radius - 1).clamp_min(0)
        return (-((outside / 2) ** 4)).exp().float()
