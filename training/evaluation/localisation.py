"""Localisation: train a network on synthesized spectra to find a transmitter's direction in measured ones.

A small CNN stands in for the paper's ResNet-50. The oracles exist for test rows only, so those are halved:
every source supplies training spectra at the first half's positions, and the second half is scored.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d, cosine_similarity

from corf_fast.scoring.comparison import RowPredictor
from corf_fast.scoring.metrics import angle_between, peak_directions
from corf_fast.training.evaluation.experiment import HELD_OUT_FOLDS, Case, Experiment
from corf_fast.training.evaluation.figures import Figures, averaged
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.systems import MODEL

PEAK = "No network: the spectrum's peak"
REFERENCES_ONLY = "References alone"
MEASURED = "Measured spectra"
MEAN_ERROR, MEDIAN_ERROR, CLOSE = "Mean error (°)", "Median error (°)", "Within 5° (%)"
STEPS = 400
_IMAGE = (18, 36)
_BATCH = 32
_LEARNING_RATE = 4e-3


def fit_localiser(images: Tensor, directions: Tensor) -> nn.Module:
    """A CNN from small spectra [n, 1, 18, 36] to `directions` [n, 3]. The seed is always the same."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        network = nn.Sequential(
            *(nn.Conv2d(1, 8, 3, stride=2, padding=1), nn.ReLU()),
            *(nn.Conv2d(8, 16, 3, stride=2, padding=1), nn.ReLU()),
            *(nn.Flatten(), nn.LazyLinear(64), nn.ReLU(), nn.Linear(64, 3)),
        )
        network(images[:1])
        optimiser = torch.optim.AdamW(network.parameters(), _LEARNING_RATE, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, total_steps=STEPS)
        for batch in torch.randint(len(images), (STEPS, _BATCH)):
            optimiser.zero_grad()
            (1 - cosine_similarity(network(images[batch]), directions[batch])).mean().backward()
            optimiser.step()
            schedule.step()
    return network.requires_grad_(False)


def _summary(found: Tensor, truth: Tensor) -> dict[str, float]:
    errors = angle_between(found.float(), truth)
    close = 100 * float((errors < 5).float().mean())
    return {MEAN_ERROR: float(errors.mean()), MEDIAN_ERROR: float(errors.median()), CLOSE: close}


def _room(case: Case) -> Figures:
    trial, scene = case.trial, case.trial.scene
    if len(trial.rows) < 2:
        raise ValueError("the localisation study needs at least 2 queries a room")
    taught, scored = trial.rows.tensor_split(2)
    measured = scene.spectra.__getitem__

    def images(source: RowPredictor, rows: Tensor) -> Tensor:
        return torch.cat(
            trial.compare(source, lambda spectra, _: adaptive_avg_pool2d(spectra[:, None], _IMAGE), rows)
        )

    def directions(rows: Tensor) -> Tensor:
        # A planar array cannot tell a transmitter behind it from its mirror image in front.
        across, ahead = scene.receiver.to_array(scene.positions_of(rows)).float().split([2, 1], dim=1)
        return torch.cat([across, ahead.abs()], dim=1)

    references, queries, truth = (
        images(measured, scene.reference),
        images(measured, scored),
        directions(scored),
    )
    peaks = torch.cat(
        trial.compare(measured, lambda spectra, _: peak_directions(spectra, scene.grid), scored)
    )
    results = {
        PEAK: _summary(peaks, truth),
        REFERENCES_ONLY: _summary(fit_localiser(references, directions(scene.reference))(queries), truth),
    }
    labels = directions(torch.cat([scene.reference, taught]))
    for name, source in {**trial.yardsticks, MODEL: trial.predictor(case.field), MEASURED: measured}.items():
        network = fit_localiser(torch.cat([references, images(source, taught)]), labels)
        results[name] = _summary(network(queries), truth)
    return results


def localisation(experiment: Experiment) -> Report:
    """The direction error of a localiser, by the source of its training spectra."""
    runs = experiment.runs(HELD_OUT_FOLDS)
    rooms = experiment.each("localisation", _room, [[case] for run in runs for case in experiment.cases(run)])
    tables = [Table("Localisation by source of training spectra", averaged(rooms), 1, "bars")]
    note = "A small CNN stands in for ResNet-50. Each room has its own, which also trains on the references."
    return Report(runs, tables, [note])
