"""The same work in plain PyTorch, as fast as we can write it, with the grid's tables precomputed."""

import math
from collections import Counter

import torch
from torch import Tensor
from torch.nn.functional import conv2d, normalize, pad

from corf_fast import AngularGrid, AntennaArray


def finish(power: Tensor, spread: Tensor | None = None) -> Tensor | tuple[Tensor, Tensor]:
    """Normalised amplitudes from powers [B, C], in place where autograd allows, and their variance."""
    if power.requires_grad:
        amplitude = power.clamp_min(1e-30).sqrt()
        low = amplitude.amin(-1, keepdim=True)
        return (amplitude - low) / (amplitude.amax(-1, keepdim=True) - low)
    power.clamp_min_(1e-30)
    variance = None if spread is None else spread.div_(power)
    amplitude = power.sqrt_()
    low = amplitude.amin(-1, keepdim=True)
    scale = 1 / (amplitude.amax(-1, keepdim=True) - low)
    spectrum = amplitude.sub_(low).mul_(scale)
    return spectrum if variance is None else (spectrum, variance.mul_(scale * scale / 4))


def _weighted_sum(weights: Tensor, features: Tensor) -> Tensor:
    """[B, K] by [K, F] or [B, K, F] -> [B, F]."""
    return weights @ features if features.ndim == 2 else (weights[:, None] @ features)[:, 0]


class LagForm:
    """Two real matrix products over the distinct element differences.

    A 4x4 array has 49 terms, and 169 for the variance. An irregular one has one for each pair: N² - N + 1.
    """

    def __init__(self, array: AntennaArray, grid: AngularGrid, device: torch.device, variance: bool = False):
        phases = array.positions * (2 * math.pi / array.wavelength)
        lags = (phases[:, None] - phases).flatten(0, 1)
        orders = [lags, (lags[:, None] + lags).flatten(0, 1)] if variance else [lags]
        self.terms = [self._tabulate(order, grid, device) for order in orders]

    @staticmethod
    def _tabulate(lags: Tensor, grid: AngularGrid, device: torch.device) -> tuple[Tensor, Tensor]:
        counts = Counter(map(tuple, lags.round(decimals=7).tolist()))
        ahead = [lag for lag in counts if lag > (0, 0, 0)]
        weights = torch.tensor([counts[0, 0, 0]] + [2 * counts[lag] for lag in ahead] * 2)
        phase = torch.tensor(ahead, dtype=torch.float64) @ grid.directions.reshape(-1, 3).T
        table = weights[:, None] * torch.cat([torch.ones_like(phase[:1]), phase.cos(), phase.sin()])
        return torch.tensor(ahead, device=device).T.contiguous(), table.float().to(device)

    def __call__(self, directions: Tensor, *weights: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        units, sums = normalize(directions, dim=-1), []
        for weight, (lags, table) in zip(weights, self.terms, strict=True):
            phase = units @ lags
            parts = (
                weight.sum(-1, keepdim=True),
                _weighted_sum(weight, phase.cos()),
                _weighted_sum(weight, phase.sin()),
            )
            sums.append(torch.cat(parts, -1) @ table)
        return finish(*sums)


class PaperEquations:
    """Complex steering vectors, the N x N covariance, and the Bartlett scan, in the two ways to order it."""

    def __init__(self, array: AntennaArray, grid: AngularGrid, device: torch.device, outer: bool):
        self.phases = (array.positions.T * (2 * math.pi / array.wavelength)).float().to(device)
        self.scan = array.steering(grid.directions.reshape(-1, 3).float()).to(device)
        self.conjugate = self.scan.conj().resolve_conj()
        self.outer = (
            (self.conjugate[:, :, None] * self.scan[:, None]).flatten(1).T.contiguous() if outer else None
        )

    def __call__(
        self, directions: Tensor, powers: Tensor, variances: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        phase = normalize(directions, dim=-1) @ self.phases
        arrivals = torch.complex(phase.cos(), phase.sin())
        covariance = (arrivals * powers[..., None]).mT @ arrivals.conj()
        if self.outer is not None:
            power = (covariance.flatten(1) @ self.outer).real.contiguous()
        else:
            power = torch.stack(
                [((self.conjugate @ matrix) * self.scan).sum(-1).real for matrix in covariance]
            )
        if variances is None:
            return finish(power)
        # Tiles that fit in the cache are faster than one K x C matrix.
        tiles = (arrivals @ tile.T for tile in self.conjugate.split(64 if phase.is_cpu else 8192))
        spread = [variances @ (z.real.square() + z.imag.square()).square_() for z in tiles]
        return finish(power, torch.cat(spread, -1))


def _windows_by_shifts(images: Tensor) -> Tensor:
    height, width = images.shape[-2:]
    padded = pad(images, (3, 3, 3, 3))
    columns = sum(padded[..., i : i + height, :] for i in range(7))
    return sum(columns[..., i : i + width] for i in range(7)) / 49


def _windows_by_convolution(images: Tensor) -> Tensor:
    box = images.new_full((4, 1, 7, 1), 1 / 7)
    return conv2d(conv2d(images, box, padding=(3, 0), groups=4), box.mT, padding=(0, 3), groups=4)


WINDOWS = {"shifted sums": _windows_by_shifts, "convolution": _windows_by_convolution}


def reconstruction_loss(prediction: Tensor, target: Tensor, windows: str) -> Tensor:
    """The paper's loss [B], with separable 7x7 means."""
    error, weight, grid = prediction - target, target**0.7 + 0.02, (1, 2)
    loss = (weight * error.abs()).sum(grid) / weight.sum(grid) + 0.2 * error.mean(grid).abs()
    loss = loss + 0.5 * error.square().sum(grid) / (target.square().sum(grid) + 1e-8)
    images = torch.stack([prediction, target, prediction**2 + target**2, prediction * target], 1)
    mean_p, mean_t, squares, product = WINDOWS[windows](images).unbind(1)
    cross, level = mean_p * mean_t, mean_p**2 + mean_t**2
    ssim = (2 * cross + 1e-4) * (2 * (product - cross) + 9e-4) / ((level + 1e-4) * (squares - level + 9e-4))
    return loss + 0.6 * (1 - ssim.mean(grid))
