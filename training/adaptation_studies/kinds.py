"""Any method of adaptation, scored by kind of room."""

from collections.abc import Sequence

from corf_fast.training.corpus import FOLDS, CorpusRoom
from corf_fast.training.evaluation.experiment import SHIPPED, Experiment
from corf_fast.training.evaluation.figures import (
    FORESIGHT,
    PSNR,
    Figures,
    averaged,
    by_name,
    only,
    score_table,
    sweep_tables,
)
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.systems import MODEL
from corf_fast.training.evaluation.trial import Trial

AUTO = f"{MODEL}, auto"
GAIN = "Gain over feed-forward"


def by_room_table(name: str, rooms: dict[str, Figures]) -> Table:
    """What the adapted field `name` obtained in each room and on average, and what it expected."""
    rows = {
        room: {PSNR: figures[name][PSNR], GAIN: figures[name][PSNR] - figures[MODEL][PSNR]}
        | only(figures, FORESIGHT)[name]
        for room, figures in rooms.items()
    }
    return Table(f"{name} by room", rows | averaged({"Mean": row} for row in rows.values()))


def _by_kind(experiment: Experiment, rooms: Sequence[CorpusRoom]) -> Report:
    """With the shipped model, or with that of the first fold that was asked for."""
    settings, methods = experiment.settings, experiment.settings.adapt or ("auto",)
    run = experiment.runs(list(FOLDS))[0] if settings.folds else SHIPPED
    contests = {}
    for room in rooms:
        scene = room.scene.with_references(room.scene.reference[: settings.references])
        contests[scene.name] = experiment.contest(run, Trial(scene, scene.test[: settings.queries]), methods)
    results = experiment.compare(contests)
    kinds = by_name({room.category: results[room.scene.name]} for room in rooms)
    tables = [
        score_table("Mean over rooms", results.values()),
        *sweep_tables("kind", {kind: averaged(each) for kind, each in kinds.items()}),
        *(by_room_table(f"{MODEL}, {method}", results) for method in methods),
    ]
    return Report([run], tables)


def hard(experiment: Experiment) -> Report:
    """The hard test rooms. Nothing may be tuned on them."""
    return _by_kind(experiment, experiment.corpus.hard("test"))


def development(experiment: Experiment) -> Report:
    """The hard rooms to tune on."""
    return _by_kind(experiment, experiment.corpus.hard("development"))


def light(experiment: Experiment) -> Report:
    """Variant 0 of each lightly furnished category, which have references by the thousand."""
    return _by_kind(experiment, experiment.corpus.held_out("variant-0"))


def unfamiliar(experiment: Experiment) -> Report:
    """The second generator's rooms."""
    return _by_kind(experiment, experiment.corpus.unfamiliar())
