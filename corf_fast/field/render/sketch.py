"""A canvas whose size follows the array and not the grid.

An array's power pattern is a sum of T terms, one for each difference between its elements: 49 for 4x4. So a
few hundred directions fix a picture, and so do T weights with the floor that normalising took away. A mean
of several pictures is not exactly of that form, but the nearest that is predicts measurements as well.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from corf_fast.field.render.canvas import Canvas, Draw, Scan
from corf_fast.field.render.finish import min_max_normalised
from corf_fast.field.render.resampling import thinned
from corf_fast.field.stage import derived
from corf_fast.kernels import Backend
from corf_fast.rendering import render_covariance
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.rendering.lags import count_terms, lags_of

MOST_TERMS = 512  # 11x11, or 23 scattered elements. With more, a sketch is no smaller than a thinned grid.
# With 512 directions, the nearest to a 4x4 array's peak is on average 0.6% below it.
_LEAST_DIRECTIONS = 512
_DIRECTIONS_PER_TERM = 6
_VARIANCE_GRID = (15, 60)
# Sums of terms that the directions see this much more weakly than the strongest are left out: float32
# could not cancel them.
_WEAKEST_TERM = 1e-4
_MOST_FLOOR = 4.0  # In units of the picture's range. A flat picture leaves the floor open.
_TINY_POWER = 1e-20  # Keeps the square root's gradient finite.


class _Tables(NamedTuple):
    steering: Tensor  # complex [N, C]: snapshots -> beams, with the pattern's amplitude.
    noise: Tensor  # [C], the beams' power for noise of unit power at each element.
    terms: Tensor  # [T, C]: weights -> power.
    inverse: Tensor  # [C, T]: power -> weights, by least squares over the picture.
    entries: Tensor  # [2 N²], the weight behind each real number of a covariance,
    factors: Tensor  # [2 N²], and its factor there.


@dataclass(eq=False, repr=False)
class Sketch(Canvas):
    """C cells of the measured grid, spread evenly over what the array resolves.

    Attributes:
        grid: a coarse copy of the measured grid, on which the anchors' variance is averaged.
        cells: [C], their numbers in the measured grid.
        directions: [C, 3], their unit vectors.
        shares: [C], how much of the picture each stands for.
    """

    cells: Tensor
    directions: Tensor
    shares: Tensor

    @classmethod
    def of(cls, array: AntennaArray, grid: AngularGrid) -> Self:
        """Each next cell is the one whose phases across the array are farthest from all earlier ones'."""
        count = max(_LEAST_DIRECTIONS, _DIRECTIONS_PER_TERM * count_terms(array))
        directions, elements = grid.directions.flatten(0, 1), array.positions.detach().cpu().numpy()
        _, spreads, axes = np.linalg.svd(elements - elements.mean(0), full_matrices=False)
        # A flat array cannot tell a direction from its mirror image, but an element pattern can.
        places = ((spreads + 0.01 * spreads[0])[:, None] * axes @ directions.numpy().T).astype(np.float32)
        gaps, nearest = np.full(len(directions), np.inf, np.float32), np.zeros(len(directions), np.int64)
        chosen: list[int] = []
        while len(chosen) < count and gaps.max() > 0:
            cell = int(gaps.argmax())
            distances = np.square(places - places[:, cell, None]).sum(0)
            nearest[distances < gaps] = len(chosen)
            gaps = np.minimum(gaps, distances)
            chosen.append(cell)
        cells, shares = torch.tensor(chosen), torch.from_numpy(np.bincount(nearest) / len(nearest))
        return cls(array, thinned(grid, _VARIANCE_GRID), cells, directions[cells].float(), shares.float())

    @derived
    def _tables(self) -> _Tables:
        array, directions = self.array, self.directions.cpu().double()
        gain = torch.ones(len(directions)) if array.pattern is None else array.pattern(directions)
        gain = torch.as_tensor(gain).double()
        differences, counts, lag_of_pair = lags_of(array)
        phases = differences @ directions.T * (2 * math.pi / array.wavelength)
        terms, root = torch.cat([phases.cos(), phases[1:].sin()]) * gain, self.shares.cpu().double().sqrt()
        inverse = root[:, None] * torch.linalg.pinv(terms * root, rtol=_WEAKEST_TERM)

        signed = lag_of_pair.flatten() - (len(counts) - 1)
        lag = signed.abs()
        share = 1 / (counts[lag] * (1 + (lag > 0)))
        entries = torch.stack([lag, len(counts) - 1 + lag], dim=1).flatten()
        factors = torch.stack([share, share * signed.sign()], dim=1).flatten()
        steering = (array.steering(directions).conj().T * gain.sqrt()).to(torch.complex64)
        tables = (
            steering,
            (len(array) * gain).float(),
            terms.float(),
            inverse.float(),
            entries,
            factors.float(),
        )
        return _Tables._make(table.contiguous().to(self.shares.device) for table in tables)

    @property
    def batch_size(self) -> int:
        return 256

    def read(self, spectra: Tensor) -> Tensor:
        return spectra.flatten(1)[:, self.cells.to(spectra.device)]

    def mean(self, values: Tensor) -> Tensor:
        return values @ self.shares

    def pack(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Amplitudes S [n, C] as the array's own numbers: the terms' weights [n, T] and the floors f [n].

        (S + f)² = S² + 2 f S + f² is a sum of terms, so f makes what they miss of S² cancel that of 2 f S.
        """
        tables = self._tables
        moments = torch.stack([values, values.square()])
        linear, square = moments - moments @ tables.inverse @ tables.terms
        slope = self.mean(linear * square) / self.mean(linear.square()).clamp_min(1e-12)
        floors = (slope / -2).clamp(0, _MOST_FLOOR)
        return (values + floors[:, None]).clamp_min(0).square() @ tables.inverse, floors

    def unpack(self, weights: Tensor, floors: Tensor) -> Tensor:
        """The inverse of `pack`."""
        return (weights @ self._tables.terms).clamp_min(0).sqrt() - floors[:, None]

    def covariance(self, weights: Tensor) -> Tensor:
        """A covariance, complex [n, N, N], whose power pattern has the terms' weights [n, T]."""
        entries = weights.index_select(1, self._tables.entries) * self._tables.factors
        return torch.view_as_complex(entries.view(-1, len(self.array), len(self.array), 2))

    def amplitudes(self, covariance: Tensor, backend: Backend) -> Tensor:
        tables = self._tables
        entries = torch.view_as_real(covariance).flatten(1) * tables.factors.sign()
        weights = entries.new_zeros(len(entries), len(tables.terms)).index_add(1, tables.entries, entries)
        return (weights @ tables.terms).clamp_min(_TINY_POWER).sqrt()

    def scanner(self, directions: Tensor, responses: Tensor | None, backend: Backend) -> Scan:
        tables = self._tables
        if responses is None:
            responses = self.array.steering(directions)
        beams = responses.to(torch.complex64) @ tables.steering
        anchor_weights = torch.view_as_real(beams).square().sum(2) @ tables.inverse

        def scan(powers: Tensor, snapshots: Tensor, noise: Tensor | None, normalize: bool) -> Tensor:
            beams = snapshots.to(torch.complex64) @ tables.steering
            power = torch.addcmul(beams.real.square(), beams.imag, beams.imag)
            power = torch.addmm(power, powers.float() @ anchor_weights, tables.terms)
            if noise is not None:
                power = torch.addr(power, noise, tables.noise)
            amplitudes = power.clamp_min(_TINY_POWER).sqrt()
            return min_max_normalised(amplitudes) if normalize else amplitudes

        return scan

    def drawer(self, grid: AngularGrid, device: torch.device, backend: Backend) -> Draw:
        tables, array = self._tables, self.array
        # No covariance has a negative diagonal, which is the first term.
        least = torch.full((len(tables.terms),), -math.inf).index_fill(0, torch.tensor(0), 0).to(device)

        def draw(values: Tensor) -> tuple[Tensor, Tensor]:
            weights, floors = self.pack(values)
            covariance = self.covariance(weights.maximum(least))
            return render_covariance(
                covariance, array=array, grid=grid, normalize=False, backend=backend
            ), floors

        return draw
