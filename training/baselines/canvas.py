"""The cells of a grid along which rays are cast, and the splines that fill in the rest."""

import math

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor, nn

from corf_fast.rendering.geometry import AngularGrid, AntennaArray


def _thinned(angles_deg: Tensor, step_deg: float) -> tuple[Tensor, Tensor]:
    """Indices [k] of angles [n] about `step_deg` apart, and the weights [n, k] of a spline through them."""
    distinct, first = np.unique(angles_deg.numpy(), return_index=True)
    wanted = np.linspace(distinct[0], distinct[-1], math.ceil((distinct[-1] - distinct[0]) / step_deg) + 1)
    kept = np.unique(np.abs(distinct - wanted[:, None]).argmin(1))
    if len(kept) == 1:
        return torch.from_numpy(first[kept]), torch.ones(len(angles_deg), 1)
    spline = make_interp_spline(distinct[kept], np.eye(len(kept)), k=min(3, len(kept) - 1))
    return torch.from_numpy(first[kept]), torch.from_numpy(spline(angles_deg.numpy())).float()


class Canvas(nn.Module):
    """h rows and w columns of an H x W grid, `rays_per_beam` to the array's beamwidth. None keeps all."""

    row_weights: Tensor | None
    column_weights: Tensor | None
    directions: Tensor

    def __init__(self, grid: AngularGrid, array: AntennaArray, rays_per_beam: float | None) -> None:
        super().__init__()
        self.rows, self.columns = map(torch.arange, grid.shape)
        row_weights = column_weights = None
        if rays_per_beam is not None:
            elements = array.positions.detach()
            aperture = max(float(torch.cdist(elements, elements).max()), array.wavelength)
            step_deg = math.degrees(array.wavelength / aperture) / rays_per_beam
            self.rows, row_weights = _thinned(grid.elevation_deg, step_deg)
            self.columns, column_weights = _thinned(grid.azimuth_deg, step_deg)
        self.grid = AngularGrid(grid.elevation_deg[self.rows], grid.azimuth_deg[self.columns])
        self.register_buffer("row_weights", row_weights, persistent=False)
        self.register_buffer("column_weights", column_weights, persistent=False)
        self.register_buffer("directions", self.grid.directions.flatten(0, 1).float(), persistent=False)

    def thin(self, spectra: Tensor) -> Tensor:
        """[n, H, W] -> [n, h, w]."""
        return spectra[:, self.rows][:, :, self.columns]

    def fill(self, pictures: Tensor) -> Tensor:
        """[n, h, w] -> [n, H, W]."""
        if self.row_weights is None or self.column_weights is None:
            return pictures
        return self.row_weights @ (pictures @ self.column_weights.mT)
