"""The studies that report the four scores: the protocols, unfamiliar rooms, ablations and material shift."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, stdev

from corf_fast.adaptation import adapt
from corf_fast.scoring.metrics import Scores
from corf_fast.training.corpus import FOLDS, MATERIAL_SHIFTS, ROOMS
from corf_fast.training.evaluation.experiment import (
    CATEGORY_FOLDS,
    HELD_OUT_FOLDS,
    VARIANT_FOLDS,
    Case,
    Experiment,
)
from corf_fast.training.evaluation.models import ABLATIONS, CONTROL, LATTICES
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import DIRECT, MODEL, by_name

PSNR, SSIM, NMSE, ANGLE = "PSNR (dB)", "SSIM", "NMSE", "Angle (°)"
PSNR_GAIN, SSIM_GAIN, SPREAD = "PSNR gain", "SSIM gain", "PSNR s.d. over models"
DECIMALS = {PSNR: 2, SSIM: 3, NMSE: 3, ANGLE: 1, PSNR_GAIN: 2, SSIM_GAIN: 3, SPREAD: 2}

# Predictor -> score -> its mean.
Means = dict[str, dict[str, float]]


def means_of(scores: Mapping[str, Scores]) -> Means:
    titles = {"psnr": PSNR, "ssim": SSIM, "nmse": NMSE, "angle": ANGLE}
    return {name: {titles[key]: value for key, value in s.mean().items()} for name, s in scores.items()}


def averaged(rooms: Iterable[Means]) -> Means:
    """The mean over rooms, each counting once whatever its number of queries."""
    return {
        name: {column: fmean(values) for column, values in by_name(rows).items()}
        for name, rows in by_name(rooms).items()
    }


def score_table(title: str, means: Means) -> Table:
    """The four scores, and the gains over the direct path alone."""
    direct = means[DIRECT]
    rows = {
        name: {**row, PSNR_GAIN: row[PSNR] - direct[PSNR], SSIM_GAIN: row[SSIM] - direct[SSIM]}
        for name, row in means.items()
    }
    return Table(title, rows, DECIMALS, "bars")


def _room_means(case: Case, method: str | None) -> Means:
    scores, trial = case.scores(), case.trial
    if method:
        scores[f"{MODEL}, adapted ({method})"] = trial.scores(
            trial.predictor(adapt(case.field, trial.scene, method))
        )
    return means_of(scores)


def _accuracy(
    experiment: Experiment, title: str, folds: Sequence[str], *, unfamiliar: bool = False
) -> Report:
    runs, rooms = experiment.runs(folds), experiment.corpus.unfamiliar() if unfamiliar else None
    results = {
        run: {
            case.trial.scene.name: _room_means(case, experiment.settings.adapt)
            for case in experiment.cases(run, rooms)
        }
        for run in runs
    }
    by_run = [averaged(result.values()) for result in results.values()]
    overall = averaged(by_run)
    if len(runs) > 1:
        for name, row in overall.items():
            row[SPREAD] = stdev(means[name][PSNR] for means in by_run)
    by_room = {
        room: {name: row[PSNR] for name, row in averaged(means).items()}
        for room, means in by_name(results.values()).items()
    }
    tables = [score_table(title, overall), Table("PSNR by room (dB)", by_room)]
    return Report(runs, tables, ["Gains are over the direct path alone."], {"rooms": results})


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
    folds: dict[str, Means] = {}
    for run in runs:
        fold, _, change = run.partition(".")
        means = averaged(means_of(case.scores()) for case in experiment.cases(run))
        means[f"{MODEL}, {change}"] = means.pop(MODEL)
        folds.setdefault(fold, {}).update(means)
    return Report(runs, [score_table(f"{title}: {fold}", means) for fold, means in folds.items()])


def ablations(experiment: Experiment) -> Report:
    """The model without each of three parts, beside a control trained for as long."""
    return _changed(experiment, "Ablations", ABLATIONS)


def lattice(experiment: Experiment) -> Report:
    """Fewer and more anchors, beside a control trained for as long."""
    return _changed(experiment, "Lattice size", LATTICES)


def materials(experiment: Experiment) -> Report:
    """Variant 0's rooms traced again with other materials, references included."""
    (run,) = experiment.runs(VARIANT_FOLDS[:1])
    shifts = {
        shift: averaged(
            means_of(c.scores()) for c in experiment.cases(run, experiment.corpus.with_materials(shift))
        )
        for shift in MATERIAL_SHIFTS
    }
    names = shifts["1x1"]
    tables = [
        Table(
            f"{score} by factor on permittivity x conductivity",
            {name: {shift: means[name][score] for shift, means in shifts.items()} for name in names},
            DECIMALS[score],
            "lines",
        )
        for score in (PSNR, SSIM)
    ]
    return Report([run], tables, details={"shifts": shifts})
