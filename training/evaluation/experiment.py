"""What the studies of one command share: corpus, models, settings, and the scores already computed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

from corf_fast.adaptation import METHODS
from corf_fast.model import CoRF, Field
from corf_fast.progress import progress
from corf_fast.scene import Scene
from corf_fast.scoring.metrics import Scores
from corf_fast.training.corpus import FOLDS, ROOMS, Corpus, CorpusRoom
from corf_fast.training.evaluation.models import Models
from corf_fast.training.evaluation.trial import MODEL, Trial

VARIANT_FOLDS = tuple(fold for fold in FOLDS if fold.startswith("variant"))
CATEGORY_FOLDS = tuple(fold for fold in FOLDS if fold.startswith("category"))
HELD_OUT_FOLDS = VARIANT_FOLDS + CATEGORY_FOLDS


@dataclass(frozen=True)
class Settings:
    """How much of each study to run.

    Attributes:
        folds: keep to these folds, or rooms of the per-scene protocol. Empty means every one.
        references: how many of a room's training rows the model is conditioned on.
        queries: score only this many test rows of each room, which are in random order.
        adapt: a method of `corf_fast.adapt`, shown as one more row of the accuracy tables.
        scene: the path of a measured scene, for the studies that run on one and not on the corpus.
    """

    folds: tuple[str, ...] = ()
    references: int = 32
    queries: int | None = None
    adapt: str | None = None
    scene: str | None = None

    def __post_init__(self) -> None:
        if self.adapt is not None and self.adapt not in METHODS:
            raise ValueError(f"there is no adaptation {self.adapt!r}; choose one of {', '.join(METHODS)}")
        for fold in self.folds:
            if fold not in FOLDS and fold not in ROOMS:
                raise ValueError(
                    f"there is no fold {fold!r}; give a room such as {ROOMS[0]}, or one of {', '.join(FOLDS)}"
                )


@dataclass(frozen=True, eq=False)
class Case:
    """A model, and its `field` in one room."""

    model: CoRF
    trial: Trial
    field: Field

    def scores(self) -> dict[str, Scores]:
        """The yardsticks' scores, then the model's."""
        return {**self.trial.yardstick_scores, MODEL: self.trial.scores(self.trial.predictor(self.field))}


class Experiment:
    def __init__(
        self, corpus: Corpus, models: Models, settings: Settings, device: torch.device | str = "cpu"
    ) -> None:
        self.corpus, self.models, self.settings, self.device = corpus, models, settings, device
        self._model = cache(lambda run: models.get(run).to(device))
        self._trials: dict[tuple[Path, int], Trial] = {}

    def runs(self, folds: Sequence[str], changes: Sequence[str] = ()) -> list[str]:
        """The runs of those `folds` that were asked for and have a model, one for each of `changes`."""
        chosen = [fold for fold in folds if fold in (self.settings.folds or folds)]
        if not chosen:
            span = folds[0] if len(folds) == 1 else f"{folds[0]} to {folds[-1]}"
            raise ValueError(f"this study runs on {span}, not on {', '.join(self.settings.folds)}")
        return self.models.among([f"{fold}.{change}" for fold in chosen for change in changes] or chosen)

    def cases(self, run: str, rooms: Sequence[CorpusRoom] | None = None) -> Iterator[Case]:
        """The run's model in each of `rooms`, by default the ones that it is tested on."""
        fold = run.partition(".")[0]
        if rooms is None:
            rooms = [self.corpus.room(fold)] if fold in ROOMS else self.corpus.held_out(fold)
        scenes = [room.scene.with_references(self.settings.references) for room in rooms]
        model = self._model(run)
        for room, scene in progress(zip(rooms, scenes, strict=True), run, len(rooms)):
            # A model trained in this room has seen all its training rows, so the baselines may too.
            trial = self._trial(room, room.scene if fold in ROOMS else scene)
            yield Case(model, trial, model.condition(scene))

    def _trial(self, room: CorpusRoom, scene: Scene) -> Trial:
        key = room.path, len(scene.reference)
        if key not in self._trials:
            self._trials[key] = Trial(room, scene, scene.test[: self.settings.queries])
        return self._trials[key]
