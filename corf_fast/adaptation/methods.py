"""`adapt`, and the methods that it knows by name."""

from dataclasses import replace

import torch

from corf_fast.adaptation.calibration import Calibration
from corf_fast.adaptation.descent import Schedule, Task
from corf_fast.adaptation.field import AdaptedField
from corf_fast.adaptation.gradient_fits import Fitted, fit_elements, fit_geometry, fit_power
from corf_fast.adaptation.measurements import Measurements, split_quarter
from corf_fast.adaptation.power import POWER_VARIANTS
from corf_fast.adaptation.report import Report, Unsuitable
from corf_fast.adaptation.selection import LEAST_REFERENCES, Selection
from corf_fast.model import Field
from corf_fast.rendering.geometry import AntennaArray
from corf_fast.scene import Scene

_GEOMETRY = Schedule(100)
_ENOUGH_FOR_GEOMETRY = 32
_ELEMENTS = Schedule(8000)
_CROSS_VALIDATED = {"auto": Selection.automatic, "coherent": Selection.coherent, "local": Selection.local}
METHODS = (
    *_CROSS_VALIDATED,
    "none",
    *POWER_VARIANTS,
    "calibrate-geometry",
    "calibrate-elements",
    "calibrate-power",
)


def adapt(
    field: Field,
    scene: Scene,
    method: str = "auto",
    *,
    calibration: Calibration | None = None,
    progress: bool = False,
) -> AdaptedField:
    """Fit a conditioned field to the scene's references. The model stays frozen, and `field` unchanged.

    Args:
        field: from `CoRF.condition`, on these references or on others from the same receiver.
        scene: its test rows are never read, and its validation rows only by "power-full".
        method: one of `METHODS`. "auto" keeps what helps in cross-validation, and reports what it
            could not try; any other raises `ValueError` if the references cannot support it.
        calibration: of this receiver, fitted earlier in any room.
        progress: show bars on standard error during slow steps.
    """
    _check(field, scene, method, calibration)
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        report = Report(method, len(scene.reference))
        if calibration is not None:
            calibration = replace(calibration, nominal=field.array)
            report = replace(
                report, chosen=("given calibration",), notes=(f"given calibration: {calibration}",)
            )
        start = AdaptedField(field.to("cpu"), report, calibration)
        try:
            return start if method == "none" else _fit(start, scene, method, progress)
        except Unsuitable as reason:
            if method != "auto":
                raise ValueError(f"cannot adapt to {scene.name} by {method}: {reason}") from None
            return replace(
                start, report=replace(report, notes=(*report.notes, f"nothing was fitted: {reason}"))
            )


def _check(field: Field, scene: Scene, method: str, calibration: Calibration | None) -> None:
    if not isinstance(field, Field):
        raise TypeError(f"field must be a Field, as CoRF.condition returns, not {type(field).__name__}")
    if not isinstance(scene, Scene):
        raise TypeError(f"scene must be a Scene, as load_scene returns, not {type(scene).__name__}")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if mismatch := receiver_mismatch(field, scene):
        raise ValueError(f"the field has another {mismatch} than {scene.name}; condition it on that scene")
    if calibration is not None:
        if not isinstance(calibration, Calibration):
            raise TypeError(f"calibration must be a Calibration, not {type(calibration).__name__}")
        if not _same_array(calibration.nominal, field.array):
            raise ValueError(
                f"the calibration is for {calibration.nominal}, another array than {scene.name} has"
            )


def _close(first: torch.Tensor, second: torch.Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first.cpu(), second.cpu(), atol=1e-4)


def _same_array(first: AntennaArray, second: AntennaArray) -> bool:
    return _close(first.positions / first.wavelength, second.positions / second.wavelength)


def receiver_mismatch(field: Field | AdaptedField, scene: Scene) -> str | None:
    """What keeps a field from predicting this scene's spectra, in a word or two, or None."""
    ours, theirs = field.receiver, scene.receiver
    if not (_close(ours.position, theirs.position) and _close(ours.rotation, theirs.rotation)):
        return "receiver pose"
    return None if _close(field.grid.directions, scene.grid.directions) else "grid"


def _fit(field: AdaptedField, scene: Scene, method: str, progress: bool) -> AdaptedField:
    if scene.positions is None:
        raise Unsuitable("the references have no positions")
    if field.feed_forward.renderer:
        raise Unsuitable("the model has a learned renderer, which knows no array physics")
    if (count := len(scene.positions[scene.reference].unique(dim=0))) < LEAST_REFERENCES:
        raise Unsuitable(f"it takes references at {LEAST_REFERENCES} different positions, and has {count}")
    if method not in _CROSS_VALIDATED:
        return _as_in_the_paper(field, scene, method, progress)
    selection = Selection(field, scene, progress)
    _CROSS_VALIDATED[method](selection)
    return selection.result()


def _as_in_the_paper(field: AdaptedField, scene: Scene, method: str, progress: bool) -> AdaptedField:
    count = len(scene.reference)
    validation = scene.validation if method == "power-full" else scene.validation[:0]
    measurements = Measurements(field.feed_forward, scene, torch.cat([scene.reference, validation]))
    references, held_out = torch.arange(len(measurements)).split([count, len(validation)])
    fitting, selection = (references, held_out) if len(held_out) else split_quarter(references)
    task = Task(measurements, fitting, selection, method if progress else None)
    if method == "calibrate-geometry":
        task = Task(measurements.coarse(), references, held_out, task.label)
        return _noted(method, fit_geometry(field, task, _GEOMETRY), task)
    if method == "calibrate-elements":
        return _noted(method, fit_elements(field, task, _ELEMENTS), task)
    if method == "calibrate-power":
        # Of the paper's 32 + 64, the first third conditioned the field and the rest calibrate.
        later = replace(
            task, fitting=fitting[fitting >= count // 3], selection=selection[selection >= count // 3]
        )
        field, method = _noted("calibrate-elements", fit_elements(field, later, _ELEMENTS), later), "power"
    return _noted(method, fit_power(field, task, POWER_VARIANTS[method]), task)


def _noted(name: str, fitted: Fitted, task: Task) -> AdaptedField:
    field, step = fitted
    note = f"{name}: fitted on {len(task.fitting)} measurements"
    if len(task.selection):
        note += f"; {len(task.selection)} others chose step {step}{', so it changes nothing' * (step == 0)}"
    else:
        note += f": {field.calibration}"
        if len(task.fitting) < _ENOUGH_FOR_GEOMETRY:
            note += ". So few may mistake multipath for geometry; auto keeps a calibration only if it helps"
    report = field.report
    return replace(field, report=replace(report, chosen=(*report.chosen, name), notes=(*report.notes, note)))
