"""What a study compares: anything that is fitted to a room's references and then answers queries."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from corf_fast.adaptation import adapt
from corf_fast.field import Field
from corf_fast.model import CoRF
from corf_fast.scene import Scene
from corf_fast.scoring.comparison import Predictor
from corf_fast.training.evaluation.cells import digest
from corf_fast.training.evaluation.figures import ANSWER, FIT, PSNR
from corf_fast.training.evaluation.foresight import foresight
from corf_fast.training.evaluation.trial import Trial

MODEL = "CoRF"
Fit = Callable[[Scene], Predictor]


@dataclass(frozen=True)
class System:
    """A row of a table.

    Attributes:
        prepare: does what is done once for all rooms, and is not timed. It returns the fit to a room.
        identity: a digest of all that decides the result, beside the name and the room.
    """

    name: str
    prepare: Callable[[], Fit]
    identity: str = ""


@dataclass(frozen=True, eq=False)
class Model:
    """A network, with a digest of its settings and weights."""

    network: CoRF
    identity: str

    @classmethod
    def of(cls, network: CoRF) -> "Model":
        return cls(network, digest(network.config, *network.state_dict().values()))


def plain(fits: Mapping[str, Fit]) -> list[System]:
    """Systems that have no settings and know no other room."""
    return [System(name, partial(fits.__getitem__, name)) for name in fits]


def corf(
    model: Model, method: str | None = None, read: int | None = None, fitted: slice | None = None
) -> System:
    """The model, conditioned on the first `read` references and adapted to the `fitted`. None means all."""

    def fit(scene: Scene) -> Field:
        field = model.network.condition(scene.with_references(scene.reference[:read]))
        given = scene.with_references(scene.reference[fitted or slice(None)])
        return adapt(field, given, method) if method else field

    return System(
        f"{MODEL}, {method}" if method else MODEL, lambda: fit, digest(model.identity, read, fitted)
    )


def measure(system: System, trial: Trial) -> dict[str, Any]:
    """The system's "figures" in this room, with its processor time, and for a field its "report"."""
    fit = system.prepare()
    started = time.process_time()
    fitted = fit(trial.scene)
    fitting, answering, predict = time.process_time() - started, [], trial.predictor(fitted)

    def timed(rows: Tensor) -> Tensor:
        started = time.process_time()
        spectra = predict(rows)
        answering.append(time.process_time() - started)
        return spectra

    with torch.no_grad():
        predict(trial.rows[:1])  # The first call builds tables that later ones keep.
    figures = trial.means(timed) | {FIT: fitting, ANSWER: 1e3 * sum(answering) / len(trial.rows)}
    if not isinstance(fitted, Field):
        return {"figures": figures}
    return {"figures": figures | foresight(fitted, trial, figures[PSNR]), "report": str(fitted.report)}
