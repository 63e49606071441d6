"""A scene's references as the systems read them: in the array's frame, and on a canvas."""

from typing import Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from corf_fast.scene import Scene
from corf_fast.scene.spectra import batch_size
from corf_fast.training.baselines.canvas import Canvas


class Room(nn.Module):
    """M references.

    Attributes:
        positions: [M, 3] in metres, in the array's frame.
        pictures: [M, h, w] on `canvas`. A fitted system that does not read them keeps none.
        spacing_m: the median distance from a position to the nearest other one, or 0 if there is no other.
    """

    positions: Tensor
    pictures: Tensor

    def __init__(self, canvas: Canvas, positions: Tensor, pictures: Tensor) -> None:
        super().__init__()
        self.canvas = canvas
        self.register_buffer("positions", positions)
        self.register_buffer("pictures", pictures)
        places = np.unique(positions.numpy(), axis=0)
        self.spacing_m = float(np.median(KDTree(places).query(places, [2])[0])) if len(places) > 1 else 0.0

    @classmethod
    def of(cls, scene: Scene, rays_per_beam: float | None, most: int | None = None) -> Self:
        """The scene's references, or `most` of them, spread evenly over their list."""
        rows = scene.reference
        if not len(rows):
            raise ValueError(f"scene {scene.name!r} has no references")
        if most is not None and most < len(rows):
            rows = rows[torch.arange(most) * len(rows) // most]
        positions = scene.receiver.to_array(scene.positions_of(rows)).float()
        canvas = Canvas(scene.grid, scene.array, rays_per_beam)
        pictures = [canvas.thin(scene.spectra[batch]) for batch in rows.split(batch_size(scene.grid))]
        return cls(canvas, positions, torch.cat(pictures))
