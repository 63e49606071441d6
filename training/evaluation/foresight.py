"""How well a field knows its own errors."""

import warnings

import torch
from scipy.stats import ConstantInputWarning, spearmanr
from torch import Tensor

from corf_fast.field import Field
from corf_fast.scene.spectra import batch_size
from corf_fast.scoring.metrics import nmse
from corf_fast.training.evaluation.figures import (
    EXPECTED,
    IMPLIED,
    IMPLIED_EACH,
    RANKING,
    WITHIN_ONE,
    WITHIN_TWO,
)
from corf_fast.training.evaluation.trial import Trial


def coverage(errors: Tensor, variance: Tensor, deviations: float) -> Tensor:
    """The share of each spectrum's cells whose error is within this many standard deviations: [Q]."""
    return (errors.square() <= deviations**2 * variance).float().mean((-2, -1))


def spearman(first: Tensor, second: Tensor) -> float:
    """The rank correlation of two lists [Q], or NaN if one is constant."""
    with warnings.catch_warnings(action="ignore", category=ConstantInputWarning):
        return float(spearmanr(first.numpy(), second.numpy()).statistic)


@torch.no_grad()
def per_query(field: Field, trial: Trial) -> Tensor:
    """Uncertainty, NMSE, 1σ coverage and 2σ coverage: [4, Q]."""
    scene, parts = trial.scene, []
    for rows in trial.rows.split(batch_size(scene.grid)):
        spectra, variance = (part.cpu() for part in field.with_variance(scene.positions_of(rows)))
        measured = scene.spectra[rows]
        covered = (coverage(spectra - measured, variance, deviations) for deviations in (1, 2))
        parts.append(torch.stack([variance.mean((1, 2)), nmse(spectra, measured), *covered]))
    return torch.cat(parts, dim=1)


def foresight(field: Field, trial: Trial, obtained_db: float) -> dict[str, float]:
    """The figures of `FORESIGHT`. A field whose report expects nothing lacks the first."""
    uncertainty, errors, within_one, within_two = per_query(field, trial)
    expected = field.report.expected_psnr
    return {
        **({} if expected is None else {EXPECTED: expected - obtained_db}),
        IMPLIED: float(-10 * uncertainty.mean().log10()) - obtained_db,
        IMPLIED_EACH: float(-10 * uncertainty.log10().mean()) - obtained_db,
        RANKING: spearman(uncertainty, errors),
        WITHIN_ONE: float(within_one.mean()),
        WITHIN_TWO: float(within_two.mean()),
    }
