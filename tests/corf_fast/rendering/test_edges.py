"""Nulls, scales, bad values and unusual layouts, on every backend."""

import math
from functools import partial

import pytest
import torch

from corf_fast import AngularGrid, AntennaArray

FINE = AngularGrid(range(1, 91, 2), range(0, 360, 3))


@pytest.mark.parametrize(
    ("powers", "variances"),
    [
        ([1.0], [1.0]),
        ([1.0, 0.3], [0.1, 0.2]),
        ([1.0, 1e-8], [1e-6, 1.0]),
        ([1.0, 1e-5, 0, 0], [0, 1.0, 0, 0]),
    ],
)
def test_few_sources_are_right_in_every_cell(renderer, equations, arrivals, geometry, powers, variances):
    inputs = arrivals(len(powers), seed=3)[0], torch.tensor(powers), torch.tensor(variances)
    settings = {"array": geometry["array"], "grid": FINE}
    spectrum, variance = renderer.render_with_variance(*inputs, **settings)
    expected, expected_variance = equations.render_with_variance(*inputs, **settings)
    assert (spectrum - expected).abs().max() < 1e-3
    assert (renderer.render(*inputs[:2], **settings) - expected).abs().max() < 1e-3
    assert (variance - expected_variance).abs().max() < 2e-3 * expected_variance.max()


def test_cells_exactly_on_a_null(renderer, differentiate):
    # At half a wavelength, a source overhead has exact nulls at elevations 0° and 60° along the axes.
    array = AntennaArray.rectangular(spacing=0.5, frequency=299_792_458.0)
    settings = {"array": array, "grid": AngularGrid([0, 30, 60, 90], range(0, 360, 5)), "normalize": False}
    inputs = torch.tensor([[0.0, 0.0, 1.0]] * 3), torch.tensor([1.0, 0, 0]), torch.tensor([1.0, 0, 0])
    (spectrum, variance), gradients = differentiate(
        partial(renderer.render_with_variance, **settings), *inputs
    )
    assert spectrum[2, 0] == 0
    torch.testing.assert_close(variance, spectrum**2 / 4, atol=1e-3, rtol=1e-4)
    gradients += differentiate(partial(renderer.render, **settings), *inputs[:2])[1]
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_gradients_near_nulls(renderer, equations, differentiate, relative_error, arrivals, geometry):
    inputs = arrivals(4, seed=3)[0], torch.tensor([1.0, 1e-5, 1e-6, 1e-6])
    actual, expected = (
        differentiate(partial(s.render, **geometry), *inputs)[1] for s in (renderer, equations)
    )
    assert all(relative_error(*pair) < 1e-3 for pair in zip(actual, expected, strict=True))


def test_a_batch_mixes_spectra_with_and_without_nulls(
    renderer, equations, differentiate, relative_error, arrivals, geometry
):
    directions, powers, _ = arrivals(30, batch=(5,))
    powers[1::2, 1:] *= 1e-6
    results = (
        differentiate(partial(s.render, **geometry), directions, powers) for s in (renderer, equations)
    )
    ((spectra,), gradients), ((expected,), expected_gradients) = results
    assert relative_error(spectra, expected) < 1e-4
    assert relative_error(gradients[0], expected_gradients[0]) < 1e-3
    assert all(relative_error(*rows) < 1e-3 for rows in zip(gradients[1], expected_gradients[1], strict=True))


def test_extremes_are_exactly_0_and_1(renderer, arrivals, geometry):
    for dtype in (torch.float32, torch.float64):
        spectra = renderer.render(*arrivals(25, batch=(6,), dtype=dtype)[:2], **geometry)
        assert spectra.amin((1, 2)).tolist() == [0] * 6
        assert spectra.amax((1, 2)).tolist() == [1] * 6


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("count", [0, 5])
def test_no_power_gives_zeros_and_finite_gradients(
    renderer, differentiate, arrivals, geometry, count, normalize
):
    directions, powers, variances = arrivals(count, batch=(2,))
    settings = {**geometry, "normalize": normalize}
    for name, inputs in (("render", ()), ("render_with_variance", (variances,))):
        outputs, gradients = differentiate(
            partial(getattr(renderer, name), **settings), directions, 0 * powers, *inputs
        )
        assert all(output.shape == (2, 5, 72) and not output.any() for output in outputs)
        assert all(gradient.isfinite().all() for gradient in gradients)


def test_variances_of_zero_still_have_a_gradient(
    renderer, equations, differentiate, relative_error, arrivals, geometry
):
    directions, powers, variances = arrivals(9)

    def variance(source, values):
        return source.render_with_variance(directions, powers, values, **geometry)[1]

    gradients = (differentiate(partial(variance, s), 0 * variances)[1][0] for s in (renderer, equations))
    assert relative_error(*gradients) < 1e-3


def test_padding_changes_nothing(renderer, differentiate, arrivals, geometry):
    inputs = arrivals(9)
    padded = [torch.cat([value, torch.zeros_like(value)]) for value in inputs]
    function = partial(renderer.render_with_variance, **geometry)
    (outputs, gradients), (expected, expected_gradients) = (
        differentiate(function, *i) for i in (padded, inputs)
    )
    torch.testing.assert_close(outputs, expected)
    assert all(gradient.isfinite().all() for gradient in gradients)
    torch.testing.assert_close(
        [gradient[:9] for gradient in gradients], expected_gradients, rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("scale", [1e-16, 1e-30, 1e15])
def test_the_picture_does_not_depend_on_scale(
    renderer, differentiate, relative_error, arrivals, geometry, scale
):
    directions, powers, variances = arrivals(25)
    function = partial(renderer.render, **geometry)
    (expected,), gradients = differentiate(function, directions, powers)
    (spectrum,), scaled_gradients = differentiate(function, directions, powers * scale)
    assert relative_error(spectrum, expected) < 1e-5
    assert relative_error(scaled_gradients[0], gradients[0]) < 1e-3
    assert relative_error(scaled_gradients[1] * scale, gradients[1]) < 1e-3
    assert relative_error(function(directions * scale, powers), expected) < 1e-5
    if scale > 1e-20:
        scaled = renderer.render_with_variance(directions, powers * scale, variances * scale**2, **geometry)
        plain = renderer.render_with_variance(directions, powers, variances, **geometry)
        assert relative_error(scaled[1], plain[1]) < 1e-5


def test_a_nearly_constant_spectrum_is_still_right(renderer, equations, arrivals, grids):
    settings = {"array": AntennaArray.rectangular(2, 2, spacing=1e-3), "grid": grids["symmetric"]}
    inputs = arrivals(25)[:2]
    assert (renderer.render(*inputs, **settings) - equations.render(*inputs, **settings)).abs().max() < 1e-3


def test_a_constant_spectrum_normalises_to_zero(renderer, differentiate, arrivals, grids):
    settings = {"array": AntennaArray.rectangular(1, 1), "grid": grids["symmetric"]}
    outputs, gradients = differentiate(partial(renderer.render_with_variance, **settings), *arrivals(6))
    assert not any(tensor.any() for tensor in (*outputs, *gradients))


@pytest.mark.parametrize("value", [math.nan, math.inf, -1e-9])
def test_a_bad_value_makes_only_its_spectrum_nan(renderer, arrivals, geometry, value):
    directions, powers, variances = arrivals(40, batch=(4,), sets=(4,))
    clean = renderer.render_with_variance(directions, powers, variances, **geometry)
    powers[0, 39], variances[1, 3] = value, value
    directions[2, 17] = 0 if value < 0 else torch.tensor([1, value, 0])
    outputs = renderer.render_with_variance(directions, powers, variances, **geometry)
    for output, expected in zip(outputs, clean, strict=True):
        assert output[:3].isnan().all()
        torch.testing.assert_close(output[3], expected[3])
    for normalize in (True, False):
        spectra = renderer.render(directions, powers, normalize=normalize, **geometry)
        assert spectra[0::2].isnan().all()
        assert spectra[1::2].isfinite().all()


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_bad_covariance_or_channel_makes_its_spectrum_nan(renderer, geometry, value):
    size = len(geometry["array"])
    covariance, channel = torch.eye(size, dtype=torch.cfloat).repeat(3, 1, 1) + 1, torch.ones(2, size) + 0j
    covariance[0, 1, 2], covariance[1, 2, 2], channel[0, 1] = value, -1, value
    spectra = torch.cat(
        [renderer.render_covariance(covariance, **geometry), renderer.render_snapshot(channel, **geometry)]
    )
    assert spectra[[0, 1, 3]].isnan().all()
    assert spectra[[2, 4]].isfinite().all()


def test_strided_and_broadcast_inputs(renderer, arrivals, geometry):
    directions, powers, variances = arrivals(24, batch=(3,), sets=(2, 1))
    views = directions[..., ::2, :].mT.contiguous().mT, powers[:, ::2], variances[0, :1].expand(12)
    copies = [
        view.expand(2, 3, *view.shape[-n:]).contiguous() for view, n in zip(views, (2, 1, 1), strict=True)
    ]
    outputs = renderer.render_with_variance(*views, **geometry)
    assert outputs[0].shape == (2, 3, 5, 72)
    torch.testing.assert_close(outputs, renderer.render_with_variance(*copies, **geometry))


def test_a_conjugate_view(renderer, arrivals, geometry):
    channel = geometry["array"].steering(arrivals(2)[0]).conj()
    spectra = (renderer.render_snapshot(c, **geometry) for c in (channel, channel.resolve_conj()))
    torch.testing.assert_close(*spectra)


@pytest.mark.parametrize(("batch", "sets"), [((0,), ()), ((2, 0), (2, 0))])
def test_an_empty_batch(renderer, differentiate, arrivals, geometry, batch, sets):
    inputs = arrivals(5, batch, sets)
    outputs, gradients = differentiate(partial(renderer.render_with_variance, **geometry), *inputs)
    assert [output.shape for output in outputs] == [(*batch, 5, 72)] * 2
    assert not gradients[0].any()


def test_an_empty_list_of_directions(renderer, arrivals):
    assert renderer.render(*arrivals(5, (2,))[:2], grid=torch.empty(0, 3)).shape == (2, 0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_compute_in_float32(renderer, arrivals, geometry, dtype):
    halves = [value.to(dtype) for value in arrivals(20)]
    singles = [value.float() for value in halves]
    expected = renderer.render_with_variance(*singles, **geometry)
    torch.testing.assert_close(renderer.render_with_variance(*halves, **geometry), expected, rtol=0, atol=0)
    with torch.autocast(renderer.device.type, dtype):
        torch.testing.assert_close(
            renderer.render_with_variance(*singles, **geometry), expected, rtol=0, atol=0
        )


def test_inputs_and_incoming_gradients_are_left_alone(renderer, arrivals, geometry):
    inputs = [value.requires_grad_() for value in arrivals(20, (2,))]
    outputs = renderer.render_with_variance(*inputs, **geometry)
    seeds = [torch.ones_like(output) for output in outputs]
    before = [tensor.detach().clone() for tensor in (*inputs, *outputs, *seeds)]
    first = torch.autograd.grad(outputs, inputs, seeds, retain_graph=True)
    assert all(map(torch.equal, (*inputs, *outputs, *seeds), before))
    assert all(map(torch.equal, first, torch.autograd.grad(outputs, inputs, seeds)))
