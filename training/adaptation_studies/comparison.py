"""A method beside the baselines, on the same rows and by the same five scores."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from corf_fast.field import Field
from corf_fast.scene import Scene
from corf_fast.scene.spectra import batch_size
from corf_fast.scoring import baselines, beams
from corf_fast.scoring.metrics import score
from corf_fast.training.evaluation.accuracy import PSNR, SSIM
from corf_fast.training.evaluation.trial import DIRECT, MODEL, by_name

FLATTENED, MEAN = "Flattened direct path", "Mean of the references"
DECIMALS = {PSNR: 2, SSIM: 3, "NMSE": 3, "Angle (°)": 1, "Beam loss (dB)": 2}

Predictors = dict[str, Callable[[Tensor], Tensor]]
# Each predictor's mean scores, by its name and theirs.
Figures = dict[str, dict[str, float]]


def yardsticks(scene: Scene, field: Field) -> Predictors:
    """The three baselines that every table shows, and the feed-forward field."""
    return {
        DIRECT: partial(baselines.direct_path, scene),
        FLATTENED: baselines.flattened_direct_path(scene),
        MEAN: baselines.mean_of_references(scene),
        MODEL: field,
    }


@torch.no_grad()
def compare(predictors: Predictors, scene: Scene, rows: Tensor) -> Figures:
    """The mean scores on these rows. Beam loss is that of the first of the default codebook's 64 beams."""
    cells, sums = beams.codebook_cells(scene.grid), dict.fromkeys(predictors, torch.zeros(len(DECIMALS)))
    for batch in rows.split(batch_size(scene.grid)):
        positions, measured = scene.positions_of(batch), scene.spectra[batch]
        for name, predict in predictors.items():
            spectra = predict(positions).cpu()
            scores = score(spectra, measured, scene.grid, scene.array)
            losses = beams.beam_loss(beams.rank_spectra(spectra, cells), measured, cells)[:, 0]
            sums[name] = sums[name] + torch.stack(
                [scores.psnr, scores.ssim, scores.nmse, scores.angle, losses]
            ).sum(1)
    return {
        name: dict(zip(DECIMALS, (total / len(rows)).tolist(), strict=True)) for name, total in sums.items()
    }


def mean_figures(results: Iterable[Mapping[str, Mapping[str, float]]]) -> Figures:
    """The mean of several comparisons."""
    return {
        name: {column: fmean(values) for column, values in by_name(rows).items()}
        for name, rows in by_name(results).items()
    }


@torch.no_grad()
def foresight(field: Field, positions: Tensor, obtained: float) -> dict[str, float]:
    """What the field's report expects, and what its mean uncertainty at positions [Q, 3] implies, in dB."""
    expected = torch.nan if field.report.expected_psnr is None else field.report.expected_psnr
    implied = float(-10 * field.uncertainty(positions).mean().log10())
    return {
        "Expected less obtained": expected - obtained,
        "Implied by uncertainty less obtained": implied - obtained,
    }
