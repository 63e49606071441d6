"""The true paths of a simulated room's test queries, kept beside its noisy measurements."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from corf_fast.rendering import render_covariance, render_snapshot
from corf_fast.rendering.lags import LagBasis
from corf_fast.scene import Scene

_PHASE_LEVELS = 256
_CORRELATION_SCALE = 32767


def pack_oracles(channels: np.ndarray, correlations: np.ndarray) -> dict[str, np.ndarray]:
    """Quantise noiseless `channels` [T, N] and their `correlations` [T, L] at the lags of `LagBasis`."""
    power = correlations[:, :1].real
    relative = correlations / np.where(power > 0, power, 1) * _CORRELATION_SCALE
    steps = np.rint(np.angle(channels) * _PHASE_LEVELS / (2 * np.pi)) % _PHASE_LEVELS
    return {
        "true_phases": steps.astype(np.uint8),
        "true_correlations": np.rint(np.stack([relative.real, relative.imag], axis=-1)).astype(np.int16),
    }


@dataclass(frozen=True)
class Oracles:
    """Spectra from every traced path, without noise. Both take `rows` [r] of the scene's test split.

    `channels` [T, N] and `covariances` [T, N, N] follow the order of `scene.test`.
    """

    scene: Scene
    channels: Tensor
    covariances: Tensor

    @classmethod
    def unpack(cls, scene: Scene, packed: dict[str, np.ndarray]) -> Self:
        angles = torch.from_numpy(packed["true_phases"]) * (2 * torch.pi / _PHASE_LEVELS)
        lags = torch.view_as_complex(torch.from_numpy(packed["true_correlations"]) / _CORRELATION_SCALE)
        covariances = LagBasis(scene.array, scene.grid).covariance(lags)
        return cls(scene, torch.polar(torch.ones_like(angles), angles), covariances)

    def coherent(self, rows: Tensor) -> Tensor:
        """The paths summed with phase [r, H, W]: the measurement without its noise."""
        return render_snapshot(
            self.channels[self._places(rows)], array=self.scene.array, grid=self.scene.grid
        )

    def incoherent(self, rows: Tensor) -> Tensor:
        """The paths summed in power [r, H, W], as CoRF sums its own arrivals."""
        covariances = self.covariances[self._places(rows)]
        return render_covariance(covariances, array=self.scene.array, grid=self.scene.grid)

    def _places(self, rows: Tensor) -> Tensor:
        matches = torch.as_tensor(rows)[:, None] == self.scene.test
        if not matches.any(1).all():
            raise ValueError(f"{self.scene.name} keeps its true paths for test rows only")
        return matches.int().argmax(1)
