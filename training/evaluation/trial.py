"""One room under test: its references and its queries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from corf_fast.scene import Scene
from corf_fast.scene.spectra import ChannelSpectra, batch_size
from corf_fast.scoring.comparison import YARDSTICKS, Predictor, RowPredictor, by_row, score_rows
from corf_fast.training.corpus import CorpusRoom
from corf_fast.training.evaluation.cells import digest
from corf_fast.training.evaluation.figures import SCORES

INCOHERENT = "Incoherent oracle"
COHERENT = "Coherent oracle"
_SAMPLED_PICTURES = 8
_Value = TypeVar("_Value")


def scene_digest(scene: Scene) -> str:
    """Tells scenes apart by their split, geometry and measurements."""
    measured: tuple[object, ...]
    if isinstance(spectra := scene.spectra, ChannelSpectra):  # Rendering would round by the processor.
        measured = spectra.channels, spectra.phase_only, spectra.array.positions.float()
    else:
        measured = spectra[:: max(1, len(scene) // _SAMPLED_PICTURES)], False
    pose, array, grid = scene.receiver, scene.array, scene.grid
    geometry = pose.position, pose.rotation, array.positions, grid.elevation_deg, grid.azimuth_deg
    numbers = (values.float() for values in (scene.positions_of(range(len(scene))), *geometry))
    return digest(scene.reference, scene.validation, array.frequency, *measured, *numbers)


@dataclass(frozen=True, eq=False)
class Trial:
    """`scene` has only the references that systems may see, and `rows` [Q] are the queries.

    `room` is where the scene comes from, if it is one of the corpus' with oracles.
    """

    scene: Scene
    rows: Tensor
    room: CorpusRoom | None = None

    @cached_property
    def identity(self) -> str:
        return digest(scene_digest(self.scene), self.rows)

    def predictor(self, predict: Predictor) -> RowPredictor:
        """A function of world positions, as a function of this room's rows."""
        return by_row(predict, self.scene)

    @cached_property
    def oracles(self) -> dict[str, RowPredictor]:
        """The room's two, which know test rows only."""
        if self.room is None:
            return {}
        oracles = self.room.oracles()
        return {INCOHERENT: oracles.incoherent, COHERENT: oracles.coherent}

    @cached_property
    def yardsticks(self) -> dict[str, RowPredictor]:
        """What needs no model, and then the oracles."""
        return {name: self.predictor(fit(self.scene)) for name, fit in YARDSTICKS.items()} | self.oracles

    def means(self, predict: RowPredictor, rows: Tensor | None = None) -> dict[str, float]:
        """The five mean scores on the queries, or on other `rows`, by their titles."""
        scores = score_rows(predict, self.scene, self.rows if rows is None else rows)
        return {SCORES[name]: value for name, value in scores.mean().items()}

    @torch.no_grad()
    def compare(
        self, predict: RowPredictor, measure: Callable[[Tensor, Tensor], _Value], rows: Tensor | None = None
    ) -> list[_Value]:
        """`measure(predicted, measured)` for each batch of the queries, or of other `rows`."""
        batches = (self.rows if rows is None else rows).split(batch_size(self.scene.grid))
        return [measure(predict(batch), self.scene.spectra[batch]) for batch in batches]
