"""The variance, scaled to the errors at the references."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from corf_fast import CoRF


def fields(scene, cooling=0.0):
    """The shipped model's field with the fitted temperature, and with the trained one less `cooling`."""
    fitted, trained = CoRF.pretrained(), CoRF.pretrained()
    trained.config = replace(trained.config, fit_temperature=False)
    for model in (fitted, trained):
        model.uncertainty.log_temperature.data -= cooling / 2
        model.uncertainty.floor.data -= cooling
    return fitted.condition(scene), trained.condition(scene)


def test_only_the_scale_of_the_variance_changes(room):
    (spectra, variance), (same, unscaled) = (field.with_variance(room.positions) for field in fields(room))
    assert torch.equal(spectra, same)
    assert_close(variance, unscaled * (variance.sum() / unscaled.sum()), rtol=1e-3, atol=0)


def test_the_variance_matches_the_errors_where_the_trained_level_is_wrong(demo_room, remeasured):
    positions, channels = demo_room.positions[:160], demo_room.spectra.channels[:160]
    scene = remeasured(channels=channels.roll(1, 0), positions=positions, reference=range(60))
    ratios = []
    for field in fields(scene, cooling=2.0):
        spectra, variance = field.with_variance(positions[60:])
        ratios.append(float((spectra - scene.spectra[torch.arange(60, 160)]).square().sum() / variance.sum()))
    assert ratios[0] == pytest.approx(1, abs=0.25)
    assert ratios[1] > 2


def test_one_perfect_reference_does_not_make_the_field_certain(room):
    one = room.with_references(1)
    perfect = replace(one, spectra=CoRF.pretrained().condition(one)(room.positions))
    fitted, trained = (field.uncertainty(room.positions) for field in fields(perfect))
    assert (fitted > 0.6 * trained).all()
    assert (fitted < 0.8 * trained).all()


def test_references_without_positions_keep_the_trained_temperature(room):
    fitted, trained = fields(replace(room, positions=None, room_size=(6, 5, 3)))
    assert torch.equal(fitted.uncertainty(room.positions), trained.uncertainty(room.positions))
