"""The paper's adaptations, each of which adds one part to a field by gradient descent."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from corf_fast.adaptation.calibration import ELEMENT_PARAMETERS, Calibration
from corf_fast.adaptation.descent import Schedule, Task, descend, mean_psnr
from corf_fast.adaptation.field import AdaptedField
from corf_fast.adaptation.measurements import Batch
from corf_fast.adaptation.power import PowerRefinement, PowerVariant

_GEOMETRY_RATE = 0.02
_ELEMENT_RATE = 5e-3

# A field with one more part, and the step of its fit that was kept.
Fitted = tuple[AdaptedField, int]


def _calibration_of(field: AdaptedField) -> Calibration:
    return field.calibration or Calibration(field.array, torch.zeros(3))


def _predictor(field: AdaptedField, task: Task) -> Callable[[Batch], Tensor]:
    field = replace(field, feed_forward=field.feed_forward.with_grid(task.measurements.grid))

    def predict(batch: Batch) -> Tensor:
        # A field keeps its scanning array, so one whose geometry is being fitted needs a fresh copy.
        moving = field.calibration is not None and field.calibration.geometry.requires_grad
        return (replace(field) if moving else field).incoherent(batch.positions, batch.arrivals)

    return predict


def fit_geometry(field: AdaptedField, task: Task, schedule: Schedule) -> Fitted:
    """A rotation and two scalings. Whether the spectra were scanned with them is tried both ways."""
    along_axes = (field.array.positions.diff(dim=0)[:1, :2].abs() < 1e-9).any()
    start, fits = _calibration_of(field), []
    for scanned_truly, turned_first in product((True, False), (False,) if along_axes else (False, True)):
        geometry = start.geometry.clone()
        calibration = Calibration(field.array, geometry, scanned_truly, turned_first, start.elements)
        candidate = replace(field, calibration=calibration)
        groups = [([geometry], _GEOMETRY_RATE)]
        fits.append(
            (
                candidate,
                descend(groups, _predictor(candidate, task), task, schedule, field.feed_forward.backend),
            )
        )
    return max(fits, key=lambda fit: mean_psnr(_predictor(fit[0], task), task.measurements, task.fitting))


def fit_elements(field: AdaptedField, task: Task, schedule: Schedule) -> Fitted:
    """Each element's gain, shift and angular response, on top of any calibration that the field has."""
    start = _calibration_of(field)
    elements = (
        torch.zeros(len(field.array), ELEMENT_PARAMETERS)
        if start.elements is None
        else start.elements.clone()
    )
    field = replace(field, calibration=replace(start, elements=elements))
    groups = [([elements], _ELEMENT_RATE)]
    return field, descend(groups, _predictor(field, task), task, schedule, field.feed_forward.backend)


def fit_power(field: AdaptedField, task: Task, variant: PowerVariant) -> Fitted:
    """A residual on the anchors' powers."""
    power = PowerRefinement.neutral(len(field.feed_forward.directions), variant)
    field = replace(field, power=power)
    return field, descend(
        power.groups(), _predictor(field, task), task, variant.schedule, field.feed_forward.backend
    )
