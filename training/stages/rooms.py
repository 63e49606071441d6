"""A scene as the stages draw from it. Its test rows are never read."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from corf_fast.model.frame import Frame
from corf_fast.model.projection import reference_images
from corf_fast.scene import Scene
from corf_fast.training.config import TrainingConfig

_VALIDATION_SHARE = 0.1
_MAX_KEPT_PIXELS = 2**22  # For one room: 16 MB.


def with_validation(scene: Scene) -> Scene:
    """The scene, checked for training. If it has no validation rows, a fixed tenth of its references are."""
    if not isinstance(scene, Scene):
        raise TypeError(f"training takes Scenes, as load_scene returns, not {type(scene).__name__}")
    if scene.positions is None:
        raise ValueError(f"scene {scene.name!r} has no positions, so it cannot be trained on")
    least = 2 if len(scene.validation) else 3
    if len(scene.reference) < least:
        raise ValueError(
            f"scene {scene.name!r} has {len(scene.reference)} training measurements; it needs at least {least}"
        )
    if len(scene.validation):
        return scene
    split = replace(scene, test=scene.test[:0]).with_held_out(_VALIDATION_SHARE)
    return replace(scene, reference=split.reference, validation=split.test)


class TrainingRoom:
    """Draws reference sets and queries from a scene's training rows. A set is places in `pool`."""

    def __init__(self, scene: Scene, config: TrainingConfig) -> None:
        self.scene, self._config = scene, config.model
        # Users' rows often follow a walk through the room, so the pool is spread over all of them.
        order = np.random.default_rng(config.seed).permutation(len(scene.reference))
        self._rows = scene.reference[order]
        self.pool = self._rows[: config.reference_pool or None]

    def draw_references(self, count: int, random: np.random.Generator) -> np.ndarray:
        """A set of `count`, or as many as leave half of the room's rows for queries."""
        return random.choice(len(self.pool), min(count, self.most_references), replace=False)

    @property
    def most_references(self) -> int:
        return min(len(self.pool), len(self._rows) // 2)

    def draw_queries(self, count: int, references: np.ndarray, random: np.random.Generator) -> Tensor:
        """Up to `count` of the scene's rows, none of them in the set."""
        places = random.choice(len(self._rows), min(count + len(references), len(self._rows)), replace=False)
        return self._rows[places[~np.isin(places, references)][:count]]

    def frame(self, references: np.ndarray | slice, mirrored: bool) -> Frame:
        """The canonical frame that this set gives."""
        frame = Frame.of(self.scene, self.pool[references])
        return frame.mirrored() if mirrored else frame

    def images(self, references: np.ndarray, mirrored: bool = False) -> Tensor:
        """The set as the encoder sees it: [M, 1, rows, columns]."""
        if self._kept is None:
            return self._resample(references, mirrored)
        return self._kept[mirrored][references]

    @cached_property
    def _kept(self) -> tuple[Tensor, Tensor] | None:
        height, width = self._config.image
        if 2 * len(self.pool) * height * width > _MAX_KEPT_PIXELS:
            return None
        return self._resample(slice(None), False), self._resample(slice(None), True)

    def _resample(self, references: np.ndarray | slice, mirrored: bool) -> Tensor:
        frame = self.frame(references, mirrored)
        return reference_images(self.scene, self.pool[references], frame, self._config)
