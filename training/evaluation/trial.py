"""One room under test: its references, its queries, and the predictors that every table shows."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor

from corf_fast.scene import Scene
from corf_fast.scene.spectra import batch_size
from corf_fast.scoring.baselines import direct_path, nearest_reference
from corf_fast.scoring.metrics import Scores, psnr, score
from corf_fast.training.corpus import CorpusRoom

DIRECT = "Direct path alone"
NEAREST = "Nearest reference"
INCOHERENT = "Incoherent oracle"
COHERENT = "Coherent oracle"
MODEL = "CoRF"

# Rows of a scene [r] -> spectra [r, H, W].
Predictor = Callable[[Tensor], Tensor]
_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Trial:
    """`scene` is the room with only the references that predictors may see; `rows` [Q] are the queries."""

    room: CorpusRoom
    scene: Scene
    rows: Tensor

    def predictor(self, field: Callable[[Tensor], Tensor]) -> Predictor:
        """A function of world positions, as a function of this room's rows."""
        return lambda rows: field(self.scene.positions_of(rows)).cpu()

    @cached_property
    def yardsticks(self) -> dict[str, Predictor]:
        """The two baselines, and the two oracles, which know test rows only."""
        oracles = self.room.oracles()
        return {
            DIRECT: self.predictor(lambda positions: direct_path(self.scene, positions)),
            NEAREST: self.predictor(lambda positions: nearest_reference(self.scene, positions)),
            INCOHERENT: oracles.incoherent,
            COHERENT: oracles.coherent,
        }

    @cached_property
    def yardstick_scores(self) -> dict[str, Scores]:
        return {name: self.scores(predict) for name, predict in self.yardsticks.items()}

    @torch.no_grad()
    def compare(
        self, predict: Predictor, measure: Callable[[Tensor, Tensor], _Value], rows: Tensor | None = None
    ) -> list[_Value]:
        """`measure(predicted, measured)` for each batch of the queries, or of other `rows`."""
        batches = (self.rows if rows is None else rows).split(batch_size(self.scene.grid))
        return [measure(predict(batch), self.scene.spectra[batch]) for batch in batches]

    def scores(self, predict: Predictor) -> Scores:
        return Scores.concatenate(self.compare(predict, partial(score, grid=self.scene.grid)))

    def mean_psnr(self, predict: Predictor, rows: Tensor | None = None) -> float:
        """Many times cheaper than `scores`, whose time goes to SSIM."""
        return float(torch.cat(self.compare(predict, psnr, rows)).mean())


def by_name(results: Iterable[Mapping[str, _Value]]) -> dict[str, list[_Value]]:
    """Gather the rooms' results under each predictor's name."""
    gathered: dict[str, list[_Value]] = {}
    for result in results:
        for name, value in result.items():
            gathered.setdefault(name, []).append(value)
    return gathered
