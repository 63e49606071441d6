"""Geometric calibration of arrays that the model was not trained on, from a wrong specification."""

import math
from dataclasses import replace

import torch

from corf_fast.adaptation import Calibration, adapt
from corf_fast.scene.spectra import ChannelSpectra
from corf_fast.training.corpus import OTHER_ARRAYS
from corf_fast.training.evaluation.accuracy import Means, averaged
from corf_fast.training.evaluation.experiment import VARIANT_FOLDS, Case, Experiment
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import DIRECT

_MEASUREMENTS = 64
# The paper's largest error: the rotation in radians, and the logarithms of the two scalings.
_ERROR = torch.tensor([math.radians(12), math.log(1.14), math.log(0.88)])
_EXACT, _CALIBRATED = "Exact geometry", "Calibrated"
_SITUATIONS = {
    True: "PSNR (dB), spectra scanned with the true geometry",
    False: "PSNR (dB), spectra scanned with the wrong one",
}


def _room(case: Case, error: torch.Tensor, scanned_truly: bool) -> dict[str, float]:
    scene, count = case.trial.room.scene, len(case.trial.scene.reference)
    specified, spectra = Calibration(scene.array, error, scanned_truly=True).scan_array, scene.spectra
    if not scanned_truly and isinstance(spectra, ChannelSpectra):
        spectra = ChannelSpectra(spectra.channels, specified, scene.grid, spectra.phase_only)
    scene = replace(scene, array=specified, spectra=spectra)
    trial = replace(case.trial, scene=scene.with_references(count))
    field = case.model.condition(trial.scene)
    further = scene.with_references(scene.reference[count : count + _MEASUREMENTS])
    exact = Calibration(specified, -error, scanned_truly, turned_first=True)
    predictors = {
        f"{DIRECT}, as specified": trial.yardsticks[DIRECT],
        "As specified": trial.predictor(field),
        _EXACT: trial.predictor(adapt(field, scene, "none", calibration=exact)),
        _CALIBRATED: trial.predictor(adapt(field, further, "calibrate-geometry")),
    }
    return {name: trial.mean_psnr(predict) for name, predict in predictors.items()}


def arrays(experiment: Experiment) -> Report:
    """Variant 0's rooms with three other arrays. The error's sign alternates from room to room."""
    (run,) = experiment.runs(VARIANT_FOLDS[:1])
    results: dict[bool, dict[str, list[Means]]] = {situation: {} for situation in _SITUATIONS}
    for array in OTHER_ARRAYS:
        for number, case in enumerate(experiment.cases(run, experiment.corpus.with_array(array))):
            for situation, by_array in results.items():
                by_array.setdefault(array, []).append(
                    {array: _room(case, (-1) ** number * _ERROR, situation)}
                )
    tables = []
    for situation, by_array in results.items():
        rows = averaged(room for each in by_array.values() for room in each)
        for array, each in by_array.items():
            losses = [room[array][_EXACT] - room[array][_CALIBRATED] for room in each]
            rows[array] |= {"Loss": sum(losses) / len(losses), "Loss, worst room": max(losses)}
        tables.append(Table(_SITUATIONS[situation], rows, 2, "bars"))
    note = f"Specified 12° and 12 to 14% wrong, and calibrated on {_MEASUREMENTS} further measurements."
    return Report([run], tables, [note])
