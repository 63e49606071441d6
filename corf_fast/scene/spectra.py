"""Sequences of spectra that are decoded or rendered only when indexed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from corf_fast.rendering import render_covariance, render_snapshot
from corf_fast.rendering.geometry import AngularGrid, AntennaArray

Index = int | slice | Sequence[int] | Tensor | np.ndarray


def batch_size(grid: AngularGrid) -> int:
    """How many spectra to hold at once: about 8 MB, or 64 on the default grid."""
    return min(256, max(1, 2**21 // (grid.shape[0] * grid.shape[1])))


def select_rows(count: int, index: Index) -> Tensor:
    """The rows, of `count`, that an index picks. A slice may step backward."""
    if isinstance(index, slice):
        return torch.tensor(range(count)[index], dtype=torch.long)
    return torch.arange(count)[index.cpu() if isinstance(index, Tensor) else index]


class Spectra(ABC):
    """n min-max normalised spectra. Index it like a tensor's first axis for float32 [..., H, W]."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, rows: Tensor) -> Tensor:
        """The spectra [r, H, W] of valid, non-negative rows [r]."""

    @abstractmethod
    def take(self, rows: Tensor) -> "Spectra":
        """The lazy sequence of rows [r]."""

    @property
    def shape(self) -> torch.Size:
        """(n, H, W)."""
        return torch.Size((len(self), *self[:1].shape[1:]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:].numpy(), dtype)

    def __getitem__(self, index: Index) -> Tensor:
        rows = select_rows(len(self), index)
        spectra = self.read(rows.reshape(-1))
        return spectra.reshape(*rows.shape, *spectra.shape[1:])


class DenseSpectra(Spectra):
    """Spectra [n, H, W] that are already in memory and normalised."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    @classmethod
    def normalised(cls, amplitudes: Tensor, grid: AngularGrid) -> "DenseSpectra":
        """Check amplitudes [n, H, W] on any scale, and min-max normalise a copy."""
        if amplitudes.is_complex():
            raise TypeError(f"spectra must be real amplitudes, not {amplitudes.dtype}")
        if amplitudes.shape[1:] != grid.shape:
            height, width = grid.shape
            raise ValueError(f"the grid needs spectra [n, {height}, {width}], not {list(amplitudes.shape)}")
        values = amplitudes.detach().to("cpu", torch.float32, copy=True)
        low, high = (extreme[:, None, None] for extreme in values.flatten(1).aminmax(dim=1))
        bad = ~((high - low).isfinite() & (high > low))
        if bad.any():
            raise ValueError(f"spectrum {int(bad.nonzero()[0, 0]) + 1} is constant, NaN or infinite")
        return cls(values.sub_(low).div_(high - low))

    def __len__(self) -> int:
        return len(self.values)

    def read(self, rows: Tensor) -> Tensor:
        return self.values[rows].float()

    def take(self, rows: Tensor) -> "DenseSpectra":
        return DenseSpectra(self.values[rows])


class ThinnedSpectra(Spectra):
    """The `cells`, slices of rows and of columns, of other spectra on `grid`. Few are held whole at once."""

    def __init__(self, whole: Spectra, grid: AngularGrid, cells: tuple[slice, slice]) -> None:
        self.whole, self.grid, self.cells = whole, grid, cells

    def __len__(self) -> int:
        return len(self.whole)

    def read(self, rows: Tensor) -> Tensor:
        batches = rows.split(batch_size(self.grid))
        return torch.cat([self.whole.read(batch)[:, *self.cells].clone() for batch in batches])

    def take(self, rows: Tensor) -> "ThinnedSpectra":
        return ThinnedSpectra(self.whole.take(rows), self.grid, self.cells)


class PredictedSpectra(Spectra):
    """What a field, positions [r, 3] -> [r, H, W], predicts at world positions [n, 3]."""

    def __init__(self, field: Callable[[Tensor], Tensor], positions: Tensor) -> None:
        self.field, self.positions = field, positions

    def __len__(self) -> int:
        return len(self.positions)

    @torch.no_grad()
    def read(self, rows: Tensor) -> Tensor:
        return self.field(self.positions[rows]).float().cpu()

    def take(self, rows: Tensor) -> "PredictedSpectra":
        return PredictedSpectra(self.field, self.positions[rows])


class ChannelSpectra(Spectra):
    """Bartlett spectra of complex channels [n, N], or of S snapshots each, [n, S, N].

    Snapshots are averaged in power, through their covariance, so each may have its own common phase.
    A snapshot of zeros is padding and adds nothing.
    """

    def __init__(self, channels: Tensor, array: AntennaArray, grid: AngularGrid, phase_only: bool) -> None:
        elements = len(array)
        if not channels.is_complex():
            raise TypeError(f"channels must be complex, not {channels.dtype}")
        if channels.ndim not in (2, 3) or channels.shape[-1] != elements:
            raise ValueError(
                f"an array of {elements} elements needs channels [n, {elements}] or "
                f"[n, snapshots, {elements}], not {list(channels.shape)}"
            )
        channels = channels.detach().to("cpu", torch.complex64)
        flat = channels.flatten(1)
        for fault, bad in (("NaN or infinite", ~flat.isfinite().all(1)), ("all zero", (flat == 0).all(1))):
            if bad.any():
                raise ValueError(f"the channel of measurement {int(bad.nonzero()[0]) + 1} is {fault}")
        if array.pattern is not None:  # A measured channel already contains the elements' pattern.
            array = AntennaArray(array.positions, array.frequency)
        self.channels, self.array, self.grid, self.phase_only = channels, array, grid, phase_only

    def __len__(self) -> int:
        return len(self.channels)

    def read(self, rows: Tensor) -> Tensor:
        channels = self.channels[rows]
        if channels.ndim == 2:
            return render_snapshot(channels, phase_only=self.phase_only, array=self.array, grid=self.grid)
        samples = channels.sgn() if self.phase_only else channels / channels.abs().amax((1, 2), keepdim=True)
        return render_covariance(samples.mT @ samples.conj(), array=self.array, grid=self.grid)

    def take(self, rows: Tensor) -> "ChannelSpectra":
        return ChannelSpectra(self.channels[rows], self.array, self.grid, self.phase_only)
