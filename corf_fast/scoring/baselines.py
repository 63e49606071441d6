"""The predictors that need no model, against which every score is read."""

import math
from collections.abc import Callable

import torch
from scipy.spatial import KDTree
from torch import Tensor

from corf_fast.rendering import render
from corf_fast.scene import Scene, as_positions
from corf_fast.scene.spectra import batch_size

_MOST_AVERAGED = 512


def direct_path(scene: Scene, positions: Tensor) -> Tensor:
    """The spectra [Q, H, W] of free space for transmitters at world positions [Q, 3]."""
    directions = scene.receiver.to_array(as_positions(positions, scene.receiver)).float()[:, None]
    return render(directions, torch.ones_like(directions[..., 0]), array=scene.array, grid=scene.grid)


def nearest_reference(scene: Scene, positions: Tensor) -> Tensor:
    """The measured spectra [Q, H, W] of the references nearest to world positions [Q, 3]."""
    if not len(scene.reference):
        raise ValueError(f"scene {scene.name!r} has no references")
    queries = as_positions(positions, scene.receiver).detach().cpu().numpy()
    _, nearest = KDTree(scene.positions_of(scene.reference).numpy()).query(queries)
    return scene.spectra[scene.reference[nearest]]


def _some_references(scene: Scene) -> tuple[Tensor, ...]:
    """Up to `_MOST_AVERAGED` of the references, evenly spread, in batches."""
    if not len(scene.reference):
        raise ValueError(f"scene {scene.name!r} has no references")
    return scene.reference[:: math.ceil(len(scene.reference) / _MOST_AVERAGED)].split(batch_size(scene.grid))


def mean_of_references(scene: Scene) -> Callable[[Tensor], Tensor]:
    """The predictor, world positions [Q, 3] -> [Q, H, W], that gives the references' mean everywhere."""
    batches = _some_references(scene)
    mean = torch.stack([scene.spectra[rows].sum(0) for rows in batches]).sum(0) / sum(map(len, batches))
    return lambda positions: mean.expand(len(positions), -1, -1)


def flattened_direct_path(scene: Scene) -> Callable[[Tensor], Tensor]:
    """The predictor a + b x of the direct path's picture x, with a and b fitted to the references."""
    sums = torch.zeros(2, 3, dtype=torch.float64)
    for rows in _some_references(scene):
        direct = direct_path(scene, scene.positions_of(rows)).flatten()
        terms = torch.stack([torch.ones_like(direct), direct, scene.spectra[rows].flatten()]).double()
        sums += terms[:2] @ terms.T
    level, slope = (torch.linalg.pinv(sums[:, :2]) @ sums[:, 2]).tolist()
    return lambda positions: level + slope * direct_path(scene, positions)
