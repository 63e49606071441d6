"""The protocols, and the other studies that only score: unfamiliar rooms, ablations and material shift."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from corf_fast.training.corpus import FOLDS, MATERIAL_SHIFTS, ROOMS
from corf_fast.training.evaluation.experiment import (
    CATEGORY_FOLDS,
    HELD_OUT_FOLDS,
    VARIANT_FOLDS,
    Experiment,
)
from corf_fast.training.evaluation.figures import (
    SCORES,
    Figures,
    averaged,
    by_name,
    only,
    psnr_table,
    score_table,
    sweep_tables,
)
from corf_fast.training.evaluation.models import ABLATIONS, CONTROL, LATTICES
from corf_fast.training.evaluation.report import Report
from corf_fast.training.evaluation.systems import MODEL, corf


def _accuracy(
    experiment: Experiment, title: str, folds: Sequence[str], *, unfamiliar: bool = False
) -> Report:
    runs, rooms = experiment.runs(folds), experiment.corpus.unfamiliar() if unfamiliar else None
    contests = {
        (run, trial.scene.name): experiment.contest(run, trial)
        for run in runs
        for trial in experiment.trials(run, rooms)
    }
    results = experiment.compare(contests)
    by_room = {
        room: averaged(each)
        for room, each in by_name({room: figures} for (_, room), figures in results.items()).items()
    }
    by_run: dict[str, dict[str, Figures]] = {run: {} for run in runs}
    for (run, room), figures in results.items():
        by_run[run][room] = only(figures, SCORES.values())
    tables = [score_table(title, by_room.values()), psnr_table("PSNR by room (dB)", by_room)]
    return Report(runs, tables, details={"rooms": by_run})


def per_scene(experiment: Experiment) -> Report:
    """A model for each room, trained on that room's training rows."""
    return _accuracy(experiment, "Trained and tested in the same room", ROOMS)


def variants(experiment: Experiment) -> Report:
    """Five folds, each holding out one variant of every category."""
    return _accuracy(experiment, "Unseen variants", VARIANT_FOLDS)


def categories(experiment: Experiment) -> Report:
    """Seven folds, each holding out a whole category."""
    return _accuracy(experiment, "Unseen categories", CATEGORY_FOLDS)


def unfamiliar(experiment: Experiment) -> Report:
    """The second generator's rooms, which no fold has seen."""
    return _accuracy(experiment, "Rooms from another generator", tuple(FOLDS), unfamiliar=True)


def _changed(experiment: Experiment, title: str, changes: Iterable[str]) -> Report:
    runs = experiment.runs(HELD_OUT_FOLDS, [CONTROL, *changes])
    contests = {
        (run, trial): (
            trial,
            [replace(corf(experiment.model(run)), name=f"{MODEL}, {run.partition('.')[2]}")],
        )
        for run in runs
        for trial in experiment.trials(run)
    }
    rooms: dict[tuple[str, str], Figures] = {}
    for (run, trial), figures in experiment.compare(contests).items():
        rooms.setdefault((run.partition(".")[0], trial.scene.name), {}).update(figures)
    return Report(runs, [score_table(title, rooms.values())])


def ablations(experiment: Experiment) -> Report:
    """The model without each of three parts, beside a control trained for as long."""
    return _changed(experiment, "Ablations", ABLATIONS)


def lattice(experiment: Experiment) -> Report:
    """Fewer and more anchors, beside a control trained for as long."""
    return _changed(experiment, "Lattice size", LATTICES)


def materials(experiment: Experiment) -> Report:
    """Variant 0's rooms traced again with other materials, references included."""
    (run,) = experiment.runs(VARIANT_FOLDS[:1])
    shifts = {}
    for shift in MATERIAL_SHIFTS:
        trials = experiment.trials(run, experiment.corpus.with_materials(shift))
        shifts[shift] = averaged(experiment.compare({t: experiment.contest(run, t) for t in trials}).values())
    return Report([run], sweep_tables("factor on permittivity x conductivity", shifts))
