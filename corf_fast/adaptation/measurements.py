"""A scene's rows as a fit needs them: what the frozen model expects there, and what was measured."""

from typing import NamedTuple

import torch
from torch import Tensor

from corf_fast.model import Arrivals, Field
from corf_fast.scene import Scene
from corf_fast.spectra import batch_size

# Up to this many batches of rows stay in memory. More are read again whenever they are drawn.
_KEPT_BATCHES = 8


class Batch(NamedTuple):
    """World positions [B, 3], the model's arrivals from there, and the measured spectra [B, H, W]."""

    positions: Tensor
    arrivals: Arrivals
    spectra: Tensor


class Measurements:
    """The rows [n] of a scene. Index it with a tensor of numbers from 0 to n - 1."""

    def __init__(self, field: Field, scene: Scene, rows: Tensor) -> None:
        self._field, self._scene, self._rows = field, scene, rows
        self.positions = scene.positions_of(rows)
        self._kept = self._read(rows) if len(rows) <= _KEPT_BATCHES * batch_size(scene.grid) else None

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Tensor) -> Batch:
        if self._kept is None:
            return self._read(self._rows[index])
        positions, (directions, powers, _, direct, direct_powers), spectra = self._kept
        arrivals = Arrivals(directions, powers[index], None, direct[index], direct_powers[index])
        return Batch(positions[index], arrivals, spectra[index])

    @torch.no_grad()
    def _read(self, rows: Tensor) -> Batch:
        positions = self._scene.positions_of(rows)
        return Batch(positions, self._field.arrivals(positions, variances=False), self._scene.spectra[rows])


def spread_evenly(count: int, most: int) -> Tensor:
    """At most `most` of the numbers 0 to `count` - 1, evenly spaced."""
    return torch.linspace(0, count - 1, min(count, most), dtype=torch.float64).round().long()


def split_quarter(index: Tensor) -> tuple[Tensor, Tensor]:
    """Three of every four entries to fit on, and the fourth to select a step by."""
    held_out = torch.arange(len(index)) % 4 == 3
    return index[~held_out], index[held_out]
