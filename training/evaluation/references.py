"""How much the model depends on its references: on whose they are, and on how many."""

from functools import partial
from statistics import fmean

import numpy as np
import torch

from corf_fast.field.propagation.frame import Frame
from corf_fast.model import Field
from corf_fast.model.projection import reference_images
from corf_fast.scene import Scene
from corf_fast.scoring.baselines import nearest_reference
from corf_fast.training.corpus import ROOMS
from corf_fast.training.evaluation.accuracy import PSNR, Means, averaged, means_of, score_table
from corf_fast.training.evaluation.experiment import HELD_OUT_FOLDS, Case, Experiment
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import MODEL, NEAREST, by_name

ANY_OTHER = f"{MODEL}, another room's references"
WORST_OTHER = f"{MODEL}, the worst room's references"
WORST_DRAW = f"{MODEL}, worst draw"
BUDGETS = (1, 2, 4, 8, 16, 32, 64, 128)
DRAWS = 10
_SELECTION_QUERIES = 64


@torch.no_grad()
def with_spectra_of(donor: Scene, case: Case) -> Field:
    """The case's field, had its references looked like the `donor`'s.

    Receiver and room size stay the case's own, and the donor's spectra are turned upright by the donor's
    own roll. Otherwise a loss would show only that the two arrays hang differently.
    """
    frame = case.field.frame
    upright = Frame.of(donor, donor.reference).to(frame.scale)
    images = reference_images(donor, donor.reference, upright, case.model.config)
    return case.model(case.trial.scene, frame, images)


def _swapped(case: Case, donors: list[Scene]) -> Means:
    trial = case.trial
    others = [trial.predictor(with_spectra_of(d, case)) for d in donors if d.name != trial.scene.name]
    each = [means_of({ANY_OTHER: trial.scores(predict)}) for predict in others]
    worst = np.argmin([trial.mean_psnr(p, trial.scene.validation[:_SELECTION_QUERIES]) for p in others])
    return {**means_of(case.scores()), **averaged(each), WORST_OTHER: each[worst][ANY_OTHER]}


def swap(experiment: Experiment) -> Report:
    """Each room's references replaced by those of every other room in turn."""
    runs = experiment.runs(HELD_OUT_FOLDS)
    donors = [
        experiment.corpus.room(name).scene.with_references(experiment.settings.references) for name in ROOMS
    ]
    results = {run: {c.trial.scene.name: _swapped(c, donors) for c in experiment.cases(run)} for run in runs}
    tables = [
        score_table(f"Reference swap: {run}", averaged(rooms.values())) for run, rooms in results.items()
    ]
    losses = np.array(
        [m[MODEL][PSNR] - m[ANY_OTHER][PSNR] for rooms in results.values() for m in rooms.values()]
    )
    note = (
        f"Another room's references lose {losses.mean():.2f} dB (standard error over rooms "
        f"{losses.std(ddof=1) / len(losses) ** 0.5:.2f}), and lose in {(losses > 0).sum()} of "
        f"{len(losses)} rooms. The worst room is chosen on validation rows."
    )
    return Report(runs, tables, [note], {"rooms": results})


def _by_budget(case: Case) -> Means:
    trial, whole = case.trial, case.trial.room.scene
    shuffles = (np.random.default_rng(draw).permutation(len(whole.reference)) for draw in range(1, DRAWS))
    draws = [whole.reference, *(whole.reference[order] for order in shuffles)]
    fixed = {name: trial.mean_psnr(predict) for name, predict in trial.yardsticks.items()}
    columns = {}
    for count in (count for count in BUDGETS if count <= len(whole.reference)):
        scenes = [whole.with_references(rows[:count]) for rows in draws]
        model = [trial.mean_psnr(trial.predictor(case.model.condition(scene))) for scene in scenes]
        nearest = [trial.mean_psnr(trial.predictor(partial(nearest_reference, scene))) for scene in scenes]
        columns[str(count)] = {**fixed, NEAREST: fmean(nearest), MODEL: fmean(model), WORST_DRAW: min(model)}
    return {name: dict(zip(columns, row, strict=True)) for name, row in by_name(columns.values()).items()}


def budget(experiment: Experiment) -> Report:
    """From 1 to 128 references, in nested draws."""
    runs = experiment.runs(HELD_OUT_FOLDS)
    folds = {run: averaged(map(_by_budget, experiment.cases(run))) for run in runs}
    tables = [
        Table(f"{PSNR} by number of references: {run}", rows, 2, "lines") for run, rows in folds.items()
    ]
    return Report(runs, tables, [f"Means are over {DRAWS} draws. The worst draw is each room's own."])
