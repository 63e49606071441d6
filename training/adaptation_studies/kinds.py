"""Any method of adaptation, scored by kind of room."""

from collections.abc import Sequence

from corf_fast.adaptation import adapt
from corf_fast.model import CoRF
from corf_fast.progress import progress
from corf_fast.training.adaptation_studies.comparison import (
    DECIMALS,
    Figures,
    compare,
    foresight,
    mean_figures,
    yardsticks,
)
from corf_fast.training.corpus import FOLDS, CorpusRoom
from corf_fast.training.evaluation.accuracy import PSNR
from corf_fast.training.evaluation.experiment import Experiment
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import MODEL

SHIPPED = "the shipped one"


def _by_kind(experiment: Experiment, rooms: Sequence[CorpusRoom]) -> Report:
    """With the shipped model, or with that of the first fold that was asked for."""
    settings, method = experiment.settings, experiment.settings.adapt or "auto"
    run = experiment.runs(list(FOLDS))[0] if settings.folds else SHIPPED
    model = (CoRF.pretrained() if run == SHIPPED else experiment.models.get(run)).to(experiment.device)
    adapted_name, kinds, by_room, reports = f"{MODEL}, {method}", dict[str, list[Figures]](), {}, {}
    for room in progress(rooms, "rooms"):
        scene = room.scene.with_references(min(settings.references, len(room.scene.reference)))
        field, rows = model.condition(scene), scene.test[: settings.queries]
        adapted = adapt(field, scene, method)
        figures = compare({**yardsticks(scene, field), adapted_name: adapted}, scene, rows)
        kinds.setdefault(room.category, []).append(figures)
        obtained, reports[scene.name] = figures[adapted_name][PSNR], str(adapted.report)
        by_room[scene.name] = {
            "Obtained": obtained,
            "Gain over feed-forward": obtained - figures[MODEL][PSNR],
            **foresight(adapted, scene.positions_of(rows), obtained),
        }
    means = {kind: mean_figures(results) for kind, results in kinds.items()}
    by_room |= mean_figures({"Mean": row} for row in by_room.values())
    tables = [
        Table(
            f"Mean over kinds, {settings.references:,} references",
            mean_figures(means.values()),
            DECIMALS,
            "bars",
        ),
        Table(
            "PSNR by kind (dB)",
            {kind: {name: row[PSNR] for name, row in figures.items()} for kind, figures in means.items()},
        ),
        Table(f"{adapted_name} by room (dB)", by_room),
    ]
    return Report([run], tables, details={"reports": reports})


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
