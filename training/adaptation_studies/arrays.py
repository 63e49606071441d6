"""Geometric calibration of arrays that the model was not trained on, from a wrong specification."""

import math
from dataclasses import replace

import torch

from corf_fast.adaptation import Calibration, adapt
from corf_fast.field import Field
from corf_fast.scene import Scene
from corf_fast.scene.spectra import ChannelSpectra
from corf_fast.training.corpus import OTHER_ARRAYS
from corf_fast.training.evaluation.experiment import VARIANT_FOLDS, Contest, Experiment
from corf_fast.training.evaluation.figures import PSNR, averaged, sweep_tables
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.systems import MODEL, Model, System, corf
from corf_fast.training.evaluation.trial import Trial

_MEASUREMENTS = 64
# The paper's largest error: the rotation in radians, and the logarithms of the two scalings.
_ERROR = torch.tensor([math.radians(12), math.log(1.14), math.log(0.88)])
EXACT, CALIBRATED = f"{MODEL}, exact geometry", f"{MODEL}, calibrate-geometry"
_SCANS = {True: "true scan", False: "wrong scan"}


def _contest(model: Model, trial: Trial, error: torch.Tensor, scanned_truly: bool) -> Contest:
    assert trial.room is not None
    scene, count = trial.room.scene, len(trial.scene.reference)
    specified, spectra = Calibration(scene.array, error, scanned_truly=True).scan_array, scene.spectra
    if not scanned_truly and isinstance(spectra, ChannelSpectra):
        spectra = ChannelSpectra(spectra.channels, specified, scene.grid, spectra.phase_only)
    scene = replace(
        scene, array=specified, spectra=spectra, reference=scene.reference[: count + _MEASUREMENTS]
    )

    def exact(scene: Scene) -> Field:
        calibration = Calibration(specified, -error, scanned_truly, turned_first=True)
        return adapt(
            model.network.condition(scene.with_references(count)), scene, "none", calibration=calibration
        )

    plain = corf(model, None, count)
    calibrated = corf(model, "calibrate-geometry", count, slice(count, None))
    return Trial(scene, trial.rows), [plain, calibrated, System(EXACT, lambda: exact, plain.identity)]


def arrays(experiment: Experiment) -> Report:
    """Variant 0's rooms with three other arrays. The error's sign alternates from room to room."""
    (run,) = experiment.runs(VARIANT_FOLDS[:1])
    means, worst = {}, {}
    for array in OTHER_ARRAYS:
        trials = experiment.trials(run, experiment.corpus.with_array(array))
        for scanned_truly, scan in _SCANS.items():
            contests = {
                number: _contest(experiment.model(run), trial, (-1) ** number * _ERROR, scanned_truly)
                for number, trial in enumerate(trials)
            }
            rooms, column = experiment.compare(contests).values(), f"{array}, {scan}"
            means[column] = averaged(rooms)
            worst[column] = max(room[EXACT][PSNR] - room[CALIBRATED][PSNR] for room in rooms)
    tables = [
        *sweep_tables("array", means),
        Table("PSNR short of the exact geometry (dB)", {"Worst room": worst}),
    ]
    note = (
        f"Specified 12° and 12 to 14% wrong, and calibrated on {_MEASUREMENTS} further measurements. "
        "The spectra were scanned with the true geometry, or with the wrong one."
    )
    return Report([run], tables, [note])
