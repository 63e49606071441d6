"""Whether the model's uncertainty ranks its errors, and whether it has their scale."""

from collections.abc import Iterable
from statistics import fmean

import torch
from scipy.stats import spearmanr
from torch import Tensor

from corf_fast.scene.spectra import batch_size
from corf_fast.scoring.metrics import Scores
from corf_fast.training.evaluation.accuracy import NMSE, SSIM, Means, averaged
from corf_fast.training.evaluation.experiment import HELD_OUT_FOLDS, Case, Experiment
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import MODEL, by_name

_GROUPS = 5


def coverage(errors: Tensor, variance: Tensor, deviations: float) -> Tensor:
    """The share of each spectrum's cells whose error is within this many standard deviations: [Q]."""
    return (errors.square() <= deviations**2 * variance).float().mean((-2, -1))


def quintile_means(uncertainty: Tensor, values: Tensor) -> dict[str, float]:
    """The mean of `values` [Q] in each fifth of the queries by `uncertainty` [Q], most certain first."""
    groups = values[uncertainty.argsort(stable=True)].tensor_split(_GROUPS)
    return {str(number): float(group.mean()) for number, group in enumerate(groups, 1)}


@torch.no_grad()
def _per_query(case: Case) -> Tensor:
    """Uncertainty, 1σ coverage and 2σ coverage: [3, Q]."""
    scene, parts = case.trial.scene, []
    for rows in case.trial.rows.split(batch_size(scene.grid)):
        spectra, variance = (part.cpu() for part in case.field.with_variance(scene.positions_of(rows)))
        errors = spectra - scene.spectra[rows]
        parts.append(torch.stack([variance.mean((1, 2)), *(coverage(errors, variance, k) for k in (1, 2))]))
    return torch.cat(parts, dim=1)


def _spearman(first: Tensor, second: Tensor) -> float:
    return float(spearmanr(first.numpy(), second.numpy()).statistic)


def _fold(cases: Iterable[Case]) -> tuple[Means, Means, dict[str, float]]:
    """NMSE and SSIM by quintile for every predictor, and the model's summary, with the rooms pooled."""
    predicted, scored = zip(*((_per_query(case), case.scores()) for case in cases), strict=True)
    uncertainty, within_one, within_two = torch.cat(predicted, dim=1)
    scores = {name: Scores.concatenate(parts) for name, parts in by_name(scored).items()}
    summary = {
        "Spearman, NMSE": _spearman(uncertainty, scores[MODEL].nmse),
        "Spearman, SSIM": _spearman(uncertainty, scores[MODEL].ssim),
        "Spearman, NMSE, within a room": fmean(
            _spearman(room[0], result[MODEL].nmse) for room, result in zip(predicted, scored, strict=True)
        ),
        "Within 1σ": float(within_one.mean()),
        "Within 2σ": float(within_two.mean()),
    }
    nmse = {name: quintile_means(uncertainty, s.nmse) for name, s in scores.items()}
    return nmse, {name: quintile_means(uncertainty, s.ssim) for name, s in scores.items()}, summary


def reliability(experiment: Experiment) -> Report:
    """Error by quintile of uncertainty, rank correlation, and coverage."""
    runs = experiment.runs(HELD_OUT_FOLDS)
    nmse, ssim, summaries = zip(*(_fold(experiment.cases(run)) for run in runs), strict=True)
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
