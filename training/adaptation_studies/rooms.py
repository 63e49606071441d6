"""`auto` in simulated rooms that the model has not seen, with exact and with misplaced references."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean

import torch
from scipy.stats import spearmanr

from corf_fast.adaptation import AdaptedField, adapt
from corf_fast.scene import Scene
from corf_fast.scoring.metrics import Scores
from corf_fast.training.evaluation.accuracy import PSNR, SSIM, Means, averaged, means_of, score_table
from corf_fast.training.evaluation.experiment import HELD_OUT_FOLDS, Case, Experiment
from corf_fast.training.evaluation.reliability import coverage
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import DIRECT, MODEL, by_name

AUTO = f"{MODEL}, auto"
_OFFSETS_M = (0.02, 0.05, 0.2)


def _cases(experiment: Experiment, run: str) -> Iterator[tuple[str, Case]]:
    for family, rooms in (("Second generator", experiment.corpus.unfamiliar()), ("Held-out rooms", None)):
        for case in experiment.cases(run, rooms):
            yield family, case


def _foresight(case: Case, auto: AdaptedField, scores: Scores) -> dict[str, float]:
    """How well the field knows its own errors."""
    scene, rows = case.trial.scene, case.trial.rows
    spectra, variance = auto.with_variance(scene.positions_of(rows))
    errors, uncertainty = spectra - scene.spectra[rows], variance.mean((1, 2))
    return {
        "Expected less obtained PSNR (dB)": (auto.report.expected_psnr or torch.nan)
        - float(scores.psnr.mean()),
        "Spearman, NMSE": float(spearmanr(uncertainty.numpy(), scores.nmse.numpy()).statistic),
        "Within 1σ": float(coverage(errors, variance, 1).mean()),
        "Within 2σ": float(coverage(errors, variance, 2).mean()),
    }


def rooms(experiment: Experiment) -> Report:
    """The second generator's rooms, which stand at any angle, and one fold's held-out rooms."""
    run = experiment.runs(HELD_OUT_FOLDS)[0]
    families: dict[str, list[Means]] = {}
    by_room, foresight, reports = {}, {}, {}
    for family, case in _cases(experiment, run):
        trial, name = case.trial, case.trial.scene.name
        auto, scores = adapt(case.field, trial.scene), case.scores()
        scores[AUTO] = trial.scores(trial.predictor(auto))
        means = means_of(scores)
        families.setdefault(family, []).append(means)
        by_room[name] = {row: means[row][PSNR] for row in (DIRECT, MODEL, AUTO)}
        by_room[name]["Gain over feed-forward"] = means[AUTO][PSNR] - means[MODEL][PSNR]
        foresight[name], reports[name] = _foresight(case, auto, scores[AUTO]), str(auto.report)
    foresight["Mean"] = {column: fmean(values) for column, values in by_name(foresight.values()).items()}
    count = experiment.settings.references
    tables = [
        *(
            score_table(f"{family}, {count} references", averaged(means))
            for family, means in families.items()
        ),
        Table("PSNR by room (dB)", by_room),
        Table("What auto expected of itself", foresight),
    ]
    return Report([run], tables, ["Gains are over the direct path alone."], {"reports": reports})


def misplaced(scene: Scene, metres: float) -> Scene:
    """The scene with each reference said to be `metres` from where it was, in a random direction."""
    positions = scene.positions_of(torch.arange(len(scene)))
    directions = torch.randn(len(scene.reference), 3, generator=torch.Generator().manual_seed(0)).double()
    positions[scene.reference] += metres * directions / directions.norm(dim=1, keepdim=True)
    return replace(scene, positions=positions)


def position_errors(experiment: Experiment) -> Report:
    """The second generator's rooms, with wrong positions for the references and true ones for the queries."""
    run = experiment.runs(HELD_OUT_FOLDS)[0]
    results: dict[str, list[Means]] = {}
    for case in experiment.cases(run, experiment.corpus.unfamiliar()):
        trial = case.trial
        direct = trial.scores(trial.yardsticks[DIRECT])
        for metres in _OFFSETS_M:
            scene = misplaced(trial.scene, metres)
            field = case.model.condition(scene)
            scores = {
                DIRECT: direct,
                MODEL: trial.scores(trial.predictor(field)),
                AUTO: trial.scores(trial.predictor(adapt(field, scene))),
            }
            results.setdefault(f"{100 * metres:g} cm", []).append(means_of(scores))
    means = {offset: averaged(each) for offset, each in results.items()}
    psnr, ssim = (
        {row: {offset: means[offset][row][score] for offset in means} for row in (DIRECT, MODEL, AUTO)}
        for score in (PSNR, SSIM)
    )
    worst = {offset: min(r[AUTO][PSNR] - r[MODEL][PSNR] for r in each) for offset, each in results.items()}
    tables = [
        Table("PSNR by the references' position error (dB)", psnr, 2, "lines"),
        Table("SSIM by the references' position error", ssim, 3),
        Table("Gain of auto over feed-forward (dB)", {"Worst room": worst}),
    ]
    return Report([run], tables)
