"""Whether the model's uncertainty ranks its errors, and whether it has their scale."""

from statistics import fmean

import torch
from torch import Tensor

from corf_fast.scoring.comparison import BeamScores, score_rows
from corf_fast.training.evaluation.experiment import HELD_OUT_FOLDS, Case, Experiment
from corf_fast.training.evaluation.figures import (
    NMSE,
    RANKING,
    SSIM,
    WITHIN_ONE,
    WITHIN_TWO,
    Figures,
    averaged,
    by_name,
)
from corf_fast.training.evaluation.foresight import per_query, spearman
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.systems import MODEL

_GROUPS = 5


def quintile_means(uncertainty: Tensor, values: Tensor) -> dict[str, float]:
    """The mean of `values` [Q] in each fifth of the queries by `uncertainty` [Q], most certain first."""
    groups = values[uncertainty.argsort(stable=True)].tensor_split(_GROUPS)
    return {str(number): float(group.mean()) for number, group in enumerate(groups, 1)}


def _scores(case: Case) -> dict[str, BeamScores]:
    trial = case.trial
    predictors = {**trial.yardsticks, MODEL: trial.predictor(case.field)}
    return {name: score_rows(predict, trial.scene, trial.rows) for name, predict in predictors.items()}


def _fold(*cases: Case) -> tuple[Figures, Figures, dict[str, float]]:
    """NMSE and SSIM by quintile for every predictor, and the model's summary, with the rooms pooled."""
    rooms = [per_query(case.field, case.trial) for case in cases]
    uncertainty, errors, within_one, within_two = torch.cat(rooms, dim=1)
    scores = {name: BeamScores.concatenate(parts) for name, parts in by_name(map(_scores, cases)).items()}
    summary = {
        RANKING: spearman(uncertainty, errors),
        "Spearman, SSIM": spearman(uncertainty, scores[MODEL].ssim),
        f"{RANKING}, within a room": fmean(spearman(*room[:2]) for room in rooms),
        WITHIN_ONE: float(within_one.mean()),
        WITHIN_TWO: float(within_two.mean()),
    }
    nmse = {name: quintile_means(uncertainty, s.nmse) for name, s in scores.items()}
    return nmse, {name: quintile_means(uncertainty, s.ssim) for name, s in scores.items()}, summary


def reliability(experiment: Experiment) -> Report:
    """Error by quintile of uncertainty, rank correlation, and coverage."""
    runs = experiment.runs(HELD_OUT_FOLDS)
    folds = experiment.each("reliability", _fold, list(map(experiment.cases, runs)))
    nmse, ssim, summaries = zip(*folds, strict=True)
    tables = [
        Table(
            f"{score} by quintile of {MODEL}'s uncertainty, most certain first", averaged(folds), 3, "lines"
        )
        for score, folds in ((NMSE, nmse), (SSIM, ssim))
    ]
    tables.append(
        Table(f"{MODEL}'s uncertainty against its error", dict(zip(runs, summaries, strict=True)), 3)
    )
    return Report(runs, tables, ["Quintiles are taken within each fold. A Gaussian covers 0.683 and 0.954."])
