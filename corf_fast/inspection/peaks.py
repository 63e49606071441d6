"""How far the spectra's peaks lie from the direct paths."""

import torch
from torch import Tensor

from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene import Scene
from corf_fast.scene.spectra import batch_size
from corf_fast.scoring.angles import seen_angle, seen_axes
from corf_fast.scoring.metrics import peak_directions


def scene_peaks(scene: Scene, rows: Tensor) -> Tensor:
    """The directions [r, 3] of the strongest cells of rows [r], in the array's frame."""
    batches = rows.split(batch_size(scene.grid))
    return torch.cat([peak_directions(scene.spectra[batch], scene.grid) for batch in batches])


def peak_errors(peaks: Tensor, local: Tensor, array: AntennaArray, grid: AngularGrid) -> Tensor:
    """Degrees [r] from peaks [r, 3] to transmitters [r, 3], as far as array and grid tell them apart."""
    if grid.shape[0] == 1 and len(seen_axes(array)) > 1:  # One row of azimuths shows no elevation.
        across = torch.nn.functional.normalize(local[:, :2], dim=1) * peaks[:, :2].norm(dim=1, keepdim=True)
        local = torch.cat([across, peaks[:, 2:]], dim=1)
    return seen_angle(peaks, local, array)


def main_lobe_share(peaks: Tensor, local: Tensor, array: AntennaArray) -> float:
    """The share of the peaks [r, 3] that lie within the half-power beam toward their transmitters [r, 3]."""
    gains = (array.steering(peaks) * array.steering(local).conj()).mean(1).abs().square()
    return float((gains > 0.5).double().mean())
