"""Fit measured spectra to the few terms that an array can produce.

A Bartlett power depends on element differences d only: P(u) = Σ_d c(d) exp(-jκ d·u), with c(-d) = c(d)*.
For a 4x4 array that is 49 real numbers. A spectrum is sqrt(P) less its minimum, rescaled. For some floor f,
(S + f)² = S² + 2 f S + f² lies in that span, and both f and c(d) follow from linear least squares.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from corf_fast.rendering.geometry import AngularGrid, AntennaArray

# Differences within this many wavelengths of each other are one lag.
_LAG_RESOLUTION = 1e-4
_RANK_TOLERANCE = 1e-12
_MAX_TABLE_ENTRIES = 2**25


@dataclass(frozen=True)
class LagFit:
    """What a spectrum says of the channel, up to a positive scale per spectrum.

    Attributes:
        lags: complex128 [n, L], the mean of R[m, n] over the element pairs at each of the basis' differences.
        floor: float64 [n], the minimum that normalising took away, in units of the spectrum.
    """

    lags: Tensor
    floor: Tensor


def _differences(array: AntennaArray) -> tuple[Tensor, Tensor]:
    """Every p_m - p_n [N², 3], and the same in whole steps of the lag resolution."""
    positions = array.positions.detach().double().cpu()
    pairs = (positions[:, None] - positions).reshape(-1, 3)
    # The shift keeps differences that are round numbers of wavelengths away from a rounding edge.
    return pairs, (pairs.abs() / (array.wavelength * _LAG_RESOLUTION) + 0.318).floor() * pairs.sign()


def count_terms(array: AntennaArray) -> int:
    """How many real numbers fix a spectrum of this array: 49 for 4x4."""
    return len(np.unique(_differences(array)[1].long().numpy(), axis=0))


def lags_of(array: AntennaArray) -> tuple[Tensor, Tensor, Tensor]:
    """The `differences` and `counts` of `LagBasis`, and each pair's place [N, N] among all 2 L - 1."""
    pairs, cells = _differences(array)
    distinct, lag_of_pair, counts = cells.unique(dim=0, return_inverse=True, return_counts=True)
    zero = len(distinct) // 2  # Sorted and symmetric about the zero difference.
    sums = torch.zeros_like(distinct).index_add_(0, lag_of_pair, pairs)
    return (sums / counts[:, None])[zero:], counts[zero:], lag_of_pair.reshape(len(array), -1)


class LagBasis:
    """The lag terms of an array on a grid.

    Attributes:
        differences: float64 [L, 3] in metres, p_m - p_n: zero first, then one of each pair ±d.
        counts: [L], the element pairs at each difference.
    """

    def __init__(self, array: AntennaArray, grid: AngularGrid) -> None:
        self.differences, self.counts, self._lag_of_pair = lags_of(array)
        if (terms := 2 * len(self.counts) - 1) * math.prod(grid.shape) > _MAX_TABLE_ENTRIES:
            raise ValueError(f"this array has {terms} lag terms, too many to fit on this grid")
        self._shape = tuple(grid.shape)

        phases = grid.directions.reshape(-1, 3) @ self.differences.T * (2 * math.pi / array.wavelength)
        self._terms = torch.cat([phases.cos(), phases[:, 1:].sin()], dim=1)
        self._inverse_gram = torch.linalg.pinv(self._terms.T @ self._terms, _RANK_TOLERANCE, hermitian=True)
        self._pairs_per_term = torch.cat([self.counts[:1], 2 * self.counts[1:]])

    def fit(self, spectra: Tensor) -> LagFit:
        """Fit min-max normalised amplitude spectra [n, H, W]."""
        if tuple(spectra.shape[1:]) != self._shape:
            raise ValueError(f"spectra must have shape [n, *{self._shape}], not {list(spectra.shape)}")
        pixels = spectra.detach().flatten(1).double().cpu()
        linear, square = (x @ self._terms @ self._inverse_gram for x in (pixels, pixels.square()))
        linear_rest, square_rest = pixels - linear @ self._terms.T, pixels.square() - square @ self._terms.T
        slope = (linear_rest * square_rest).sum(1) / linear_rest.square().sum(1).clamp_min(1e-12)
        floor = (-slope / 2).clamp_min(0)
        weights = square + 2 * floor[:, None] * linear
        weights[:, 0] += floor.square()
        real, imaginary = weights.tensor_split([len(self.counts)], dim=1)
        lags = torch.complex(real, torch.nn.functional.pad(imaginary, (1, 0))) / self._pairs_per_term
        return LagFit(lags, floor)

    def covariance(self, lags: Tensor) -> Tensor:
        """The Hermitian [..., N, N] with these lags [..., L]: `render_covariance` gives the spectra back."""
        return torch.cat([lags[..., 1:].flip(-1).conj(), lags], dim=-1)[..., self._lag_of_pair]

    def reconstruct(self, fit: LagFit) -> Tensor:
        """The float32 spectra [n, H, W] that a fit stands for, on the scale of the fitted ones."""
        weights = fit.lags * self._pairs_per_term
        power = torch.cat([weights.real, weights.imag[:, 1:]], dim=1) @ self._terms.T
        return (power.clamp_min(0).sqrt() - fit.floor[:, None]).float().reshape(-1, *self._shape)
