"""Where the parts of a prediction meet: amplitudes in C directions, which are mixed and then drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from corf_fast.field.receiver.covariance import from_responses
from corf_fast.field.render.resampling import regridding
from corf_fast.field.stage import Stage
from corf_fast.kernels import Backend
from corf_fast.rendering import render_covariance, render_mixture
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene.spectra import batch_size

# Anchors' powers [Q, K], a snapshot complex [Q, N], the noise's power at each element [Q] or None, and
# whether to min-max normalise -> the amplitudes [Q, C] of their sum.
Scan = Callable[[Tensor, Tensor, Tensor | None, bool], Tensor]
# Amplitudes [Q, C] -> pictures [Q, H, W] less their floors [Q] or None, both free to be overwritten.
Draw = Callable[[Tensor], tuple[Tensor, Tensor | None]]


@dataclass(eq=False, repr=False)
class Canvas(Stage):
    """The directions of `grid`, as `array` scans them. `Sketch` does the same with far fewer."""

    array: AntennaArray
    grid: AngularGrid

    @property
    def batch_size(self) -> int:
        """How many queries to work on at once."""
        return batch_size(self.grid)

    def read(self, spectra: Tensor) -> Tensor:
        """Pictures [n, H, W] on the grid that the canvas was made for -> [n, C]."""
        return spectra.flatten(1)

    def mean(self, values: Tensor) -> Tensor:
        """The means [...] over the picture of values [..., C]."""
        return values.mean(-1)

    def amplitudes(self, covariance: Tensor, backend: Backend) -> Tensor:
        """The amplitudes [Q, C], not normalised, of a covariance, complex [Q, N, N]."""
        keys: dict[str, Any] = {"array": self.array, "grid": self.grid, "backend": backend}
        return render_covariance(covariance, normalize=False, **keys).flatten(1)

    def scanner(self, directions: Tensor, responses: Tensor | None, backend: Backend) -> Scan:
        """The scan of anchors in unit directions [K, 3].

        `responses`, complex [K, N], are the elements' to them, or None for the array's steering vectors.
        """
        array, grid = self.array, self.grid

        def scan(powers: Tensor, snapshots: Tensor, noise: Tensor | None, normalize: bool) -> Tensor:
            covariance = snapshots[:, :, None] * snapshots[:, None].conj()
            if noise is not None:
                covariance = covariance + noise[:, None].expand_as(snapshots).diag_embed()
            if responses is None:
                spectra, _ = render_mixture(
                    directions,
                    powers,
                    None,
                    covariance,
                    array=array,
                    grid=grid,
                    normalize=normalize,
                    backend=backend,
                )
            else:
                covariance = covariance + from_responses(responses, powers)
                spectra = render_covariance(
                    covariance, array=array, grid=grid, normalize=normalize, backend=backend
                )
            return spectra.flatten(1)

        return scan

    def drawer(self, grid: AngularGrid, device: torch.device, backend: Backend) -> Draw:
        """The way to pictures on this grid. Another than the canvas' own is interpolated bilinearly."""
        shape = self.grid.shape
        if grid is self.grid:
            return lambda values: (values.unflatten(1, shape), None)
        rows, columns = (matrix.to(device) for matrix in regridding(self.grid, grid))
        return lambda values: (rows @ values.float().unflatten(1, shape) @ columns, None)
