"""The two predictors that need no model, against which every score is read."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from corf_fast.rendering import render
from corf_fast.scene import Scene, as_positions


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
