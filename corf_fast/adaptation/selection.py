"""Add parts to a field one at a time, judging each by predictions of references that it was not fitted on."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from corf_fast.adaptation.coherent.fitting import fit_box
from corf_fast.adaptation.coherent.search import SCHEDULE
from corf_fast.adaptation.descent import Schedule, Task
from corf_fast.adaptation.gradient_fits import POWER_VARIANTS, Fitted, fit_elements, fit_geometry, fit_power
from corf_fast.adaptation.local import MOST_REFERENCES, fit_local
from corf_fast.adaptation.measurements import Measurements, rows_in_memory, spread_evenly
from corf_fast.adaptation.unsuitable import Unsuitable
from corf_fast.field import Field
from corf_fast.field.propagation.paths import Plane
from corf_fast.field.render.canvas import Canvas
from corf_fast.field.render.sketch import MOST_TERMS, Sketch
from corf_fast.progress import progress
from corf_fast.rendering.lags import count_terms
from corf_fast.scene import Scene

LEAST_REFERENCES = 4
_LEAST_FOR_GRADIENTS = 8
_MOST_ELEMENTS_FOR_GRADIENTS = 64  # A step's cost grows as the square of their number.
_LEAST_SPREAD_DEG = 8.0
_SKETCHED_DB = 35.0  # Pictures that a sketch reproduces worse than this are not this array's.
# A part is kept if it gains this many dB, and `_SURE` standard errors, or more from few references. A wrong
# geometry would mislead the search for planes, so calibration has more to prove.
_WORTHWHILE_DB = 0.1
_WORTHWHILE_CALIBRATION_DB = 0.3
_SURE = 2.0
# Planes that gain this much leave nothing for the incoherent fits to find.
_DECISIVE_DB = 1.0
_SHORT_GEOMETRY = Schedule(40)
_SHORT_ELEMENTS = Schedule(120)
_SHORT_OFFSETS = replace(POWER_VARIANTS["power-offsets"], schedule=Schedule(150))
_BLENDS = torch.linspace(0.1, 1, 10)
# Leaving a reference out does not undo the search, so each false plane seems to gain about this many dB over
# the number of references. Planes that gain no more than that get a weight too small to do harm.
_FLATTERY_DB = 10.0
_MOST_FLATTERY_DB = 2.5
_DOUBTFUL_BLEND = 0.3
_VARIANCE_EXPONENTS = torch.linspace(0.05, 2, 40)


class Trial(NamedTuple):
    """A field, its parts' names, and its canvas [P, C] for the checked references had it not seen them.

    `variance` [P] is the mean variance that goes with those spectra.
    """

    field: Field
    parts: tuple[str, ...]
    spectra: Tensor
    variance: Tensor


def _describe(plane: Plane) -> str:
    heading = math.degrees(math.atan2(plane.normal[1], plane.normal[0]))
    side = {"floor": "below", "ceiling": "above"}.get(plane.kind, f"toward {round(heading) % 360}° from +x")
    place = f"{plane.distance:5.2f} m from the receiver, {side}"
    return f"  {plane.kind:<7} {place}; reflects {plane.reflection:.2f}"


def _canvas_for(field: Field, pictures: Tensor) -> Canvas:
    """A sketch, if the array's terms are few and describe these pictures [n, H, W]."""
    if len(field.array) <= MOST_TERMS and count_terms(field.scan_array) <= MOST_TERMS:
        sketch = Sketch.of(field.scan_array, field.grid)
        drawn, floors = sketch.drawer(field.grid, field.device, field.backend)(sketch.read(pictures))
        assert floors is not None
        if (drawn - floors[:, None, None] - pictures).square().mean() < 10 ** (-_SKETCHED_DB / 10):
            return sketch
    return Canvas(field.scan_array, field.grid)


class Selection:
    """The best field so far, and the notes on all that was tried."""

    def __init__(self, field: Field, scene: Scene, show_progress: bool) -> None:
        rows = scene.reference[spread_evenly(len(scene.reference), rows_in_memory(scene.grid))]
        self._scene, self._show_progress, self._all = scene, show_progress, torch.arange(len(rows))
        measurements = Measurements(field.feed_forward, scene, rows)
        self._offsets, self._arrivals, self._pictures = measurements[self._all]
        self._positions, self._canvas = scene.positions_of(rows), _canvas_for(field, self._pictures)
        field, self._measured = replace(field, canvas=self._canvas), self._canvas.read(self._pictures)
        self._coarse = measurements.coarse()
        self._notes: list[str] = []
        spectra, errors = field.on_canvas(self._offsets, True)
        assert errors is not None
        self._start = self._best = Trial(field, field.report.chosen, spectra, errors)

    def automatic(self) -> None:
        """Try everything that could help."""
        bearings = self._arrivals.direct_directions
        spread = math.degrees(float((bearings - bearings.mean(0)).square().sum(1).mean().sqrt()))
        if spread >= _LEAST_SPREAD_DEG:
            self._room_wide()
        else:
            reason = f"the references lie about {spread:.0f}° from one bearing, and say little of any other"
            self._notes.append(f"calibration, coherent, power: not tried: {reason}")
        self.local(forced=False)

    def _room_wide(self) -> None:
        """The parts that change the prediction everywhere."""
        uncalibrated = self._start.field.calibration is None
        if uncalibrated:
            self._by_gradient("calibrate-geometry", lambda f, task: fit_geometry(f, task, _SHORT_GEOMETRY))
        try:
            planes = self._planes()
        except Unsuitable as reason:
            planes = None
            self._notes.append(f"coherent: not tried: {reason}")
        if planes is None or self._gains(self._blended(planes).spectra).mean() < _DECISIVE_DB:
            if uncalibrated:
                self._by_gradient(
                    "calibrate-elements", lambda f, task: fit_elements(f, task, _SHORT_ELEMENTS)
                )
            self._by_gradient("power-offsets", lambda f, task: fit_power(f, task, _SHORT_OFFSETS))
        if planes is not None:
            self._consider_planes(planes, forced=False)

    def coherent(self) -> None:
        """Add the planes, whatever they gain."""
        self._consider_planes(self._planes(), forced=True)

    def local(self, forced: bool = True) -> None:
        """Interpolate the best field's errors or, if that does better, the spectra themselves."""
        if len(self._scene.reference) > MOST_REFERENCES:
            self._notes.append(f"local: uses {MOST_REFERENCES:,} of the references, evenly spread")
        checked, shown = (self._offsets, self._measured), self._show_progress
        plain = fit_local(self._scene, self._canvas, None, *checked, self._start.spectra, shown)
        residual = fit_local(self._scene, self._canvas, self._best.field, *checked, self._best.spectra, shown)
        simpler = plain.psnr + _WORTHWHILE_DB > residual.psnr
        base, correction = (self._start, plain.correction) if simpler else (self._best, residual.correction)

        spectra, remaining = correction(self._offsets, base.spectra, self._offsets.new_zeros(len(self._all)))
        variances = self._scale(base) * base.variance * remaining ** _VARIANCE_EXPONENTS[:, None]
        surprise = (variances.log() + self._errors(spectra) / variances).sum(1)
        exponent = float(_VARIANCE_EXPONENTS[surprise.nan_to_num(math.inf).argmin()])
        field = replace(
            base.field, local=replace(correction, exponent=exponent), variance_scale=self._scale(base)
        )
        # Ten settings were tuned on these very references, which flatters the gain by about this much.
        least = _WORTHWHILE_DB + 5 / len(self._all)
        self._consider(
            Trial(field, (*base.parts, "local"), spectra.clamp(0, 1), base.variance), least, forced
        )

    def result(self) -> Field:
        """The best field, with its variance scaled to the errors that were seen."""
        best, plain = self._best, self._canvas.read(self._start.field.feed_forward(self._positions))
        report = replace(
            best.field.report,
            chosen=best.parts,
            notes=(*best.field.report.notes, *self._notes),
            expected_psnr=float(self._psnr(best.spectra).mean()),
            feed_forward_psnr=float(self._psnr(plain).mean()),
        )
        scale = self._scale(best) if best.field.local is None else best.field.variance_scale
        canvas: Canvas | None = self._canvas
        if best.field.local is None and (best.field.paths is None or not isinstance(canvas, Sketch)):
            canvas = None
        return replace(best.field, canvas=canvas, report=report, variance_scale=scale)

    def _psnr(self, spectra: Tensor, index: Tensor | slice = slice(None)) -> Tensor:
        errors = self._canvas.mean((spectra - self._measured[index]).square().float())
        return (-10 * errors.log10()).clamp_max(100)

    def _errors(self, spectra: Tensor) -> Tensor:
        return 10 ** (-self._psnr(spectra) / 10)

    def _scale(self, trial: Trial) -> float:
        return float(self._errors(trial.spectra).mean() / trial.variance.mean())

    def _gains(self, spectra: Tensor, index: Tensor | slice = slice(None)) -> Tensor:
        return self._psnr(spectra, index) - self._psnr(self._best.spectra[index], index)

    def _judge(self, name: str, gains: Tensor, least: float, forced: bool = False) -> bool:
        mean, error = float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
        kept = forced or mean > max(least, _SURE * (1 + 4 / len(gains)) * error)
        self._notes.append(f"{name}: {mean:+.2f} ± {error:.2f} dB, {'kept' if kept else 'dropped'}")
        return kept

    def _consider(self, trial: Trial, least: float, forced: bool) -> bool:
        kept = self._judge(trial.parts[-1], self._gains(trial.spectra), least, forced)
        if kept:
            replaced = [part for part in self._best.parts if part not in trial.parts]
            self._notes[-1] += f" in place of {' + '.join(replaced)}" * bool(replaced)
            self._best = trial
        return kept

    def _by_gradient(self, name: str, fit: Callable[[Field, Task], Fitted]) -> None:
        """Two-fold cross-validation, abandoned after one fold if that gains too little."""
        if len(self._all) < _LEAST_FOR_GRADIENTS:
            self._notes.append(f"{name}: not tried: it needs {_LEAST_FOR_GRADIENTS} references")
            return
        if len(self._scene.array) > _MOST_ELEMENTS_FOR_GRADIENTS:
            reason = f"it is slow beyond {_MOST_ELEMENTS_FOR_GRADIENTS} elements; ask for it by name"
            self._notes.append(f"{name}: not tried: {reason}")
            return
        least = _WORTHWHILE_CALIBRATION_DB if name.startswith("calibrate") else _WORTHWHILE_DB

        def fitted_on(index: Tensor) -> Field:
            label = name if self._show_progress else None
            return fit(self._best.field, Task(self._coarse, index, index[:0], label))[0]

        spectra, halves = self._best.spectra.clone(), (self._all[::2], self._all[1::2])
        for fitting, held_out in (halves, halves[::-1]):
            spectra[held_out] = fitted_on(fitting).on_canvas(self._offsets[held_out], False)[0].to(spectra)
            gains = self._gains(spectra[held_out], held_out)
            if held_out is halves[1] and gains.mean() < least / 2:
                self._judge(name, gains, least)
                return
        if self._judge(name, self._gains(spectra), least):
            self._best = Trial(fitted_on(self._all), (*self._best.parts, name), spectra, self._best.variance)
            if name == "calibrate-geometry":
                self._notes.append(f"  {self._best.field.calibration}")

    def _planes(self) -> Trial:
        """The coherent refinement on its own."""
        field = self._best.field
        elements = field.array.positions if field.calibration is None else field.calibration.positions
        moves = progress(SCHEDULE, "finding planes") if self._show_progress else SCHEDULE
        box, channels = fit_box(field, elements, self._positions, self._pictures, moves)
        return Trial(
            replace(field, paths=box), (), *field.with_phase(self._arrivals, channels, box.phase_only)
        )

    def _blended(self, planes: Trial) -> Trial:
        best, box = self._best, planes.field.paths
        assert box is not None
        gains = torch.stack([self._gains(best.spectra.lerp(planes.spectra, w)).mean() for w in _BLENDS])
        weight = float(_BLENDS[gains.argmax()])
        if gains.max() < min(_FLATTERY_DB * len(box.walls) / len(self._all), _MOST_FLATTERY_DB):
            weight = min(weight, _DOUBTFUL_BLEND)
        return Trial(
            replace(best.field, paths=replace(box, weight=weight)),
            (*best.parts, "coherent"),
            best.spectra.lerp(planes.spectra, weight),
            best.variance.lerp(planes.variance, weight),
        )

    def _consider_planes(self, planes: Trial, forced: bool) -> None:
        trial = self._blended(planes)
        if self._consider(trial, _WORTHWHILE_DB, forced) and (box := trial.field.paths):
            self._notes[-1] += f", as {box.weight:.0%} of the prediction"
            self._notes += [*map(_describe, box.planes)] or [
                "  no plane stood out: the direct path amid scatter"
            ]
