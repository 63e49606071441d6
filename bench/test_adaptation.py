"""The paper's fits through the kernels, against the same steps on the `torch` backend."""

from dataclasses import replace
from functools import cache
from importlib import resources

import pytest
import torch

from corf_fast import CoRF, adapt, load_scene
from corf_fast.adaptation.descent import Schedule, Task
from corf_fast.adaptation.gradient_fits import POWER_VARIANTS, fit_elements, fit_geometry, fit_power
from corf_fast.adaptation.measurements import Measurements

STEPS = 6
SCHEDULE = Schedule(STEPS)
FITS = {
    "power refinement": lambda *given: fit_power(*given, replace(POWER_VARIANTS["power"], schedule=SCHEDULE)),
    "geometric calibration": lambda *given: fit_geometry(*given, SCHEDULE),
    "element calibration": lambda *given: fit_elements(*given, SCHEDULE),
}


@cache
def prepared(work, backend):
    """A function that runs the fit, and a few positions at which to compare the fields that it gives."""
    scene = load_scene(resources.files("corf_fast") / "assets" / "demo-room.corf").with_references(32)
    field = CoRF.pretrained().condition(scene, backend=backend)
    measurements, rows = Measurements(field, scene, scene.reference), torch.arange(32)
    # As in `adapt`, the geometry is fitted on a thinned grid.
    task = Task(measurements.coarse() if work.startswith("geometric") else measurements, rows, rows[:0])
    start = adapt(field, scene, "none")
    return lambda: FITS[work](start, task)[0], scene.positions[scene.test[:4]]


@cache
def expected(work):
    fit, positions = prepared(work, "torch")
    return fit()(positions)


@pytest.mark.parametrize(("contender", "backend"), [("ours", "cpu"), ("torch backend", "torch")])
@pytest.mark.parametrize("work", FITS)
def test_fit(race, work, contender, backend):
    fit, positions = prepared(work, backend)

    def check(field):
        change = (expected(work) - field.feed_forward(positions)).norm()
        assert (field(positions) - expected(work)).norm() < 0.05 * change

    race(f"{work}, a step of 8", contender, fit, check, items=STEPS, rounds=3, targets={"torch backend": 5})
