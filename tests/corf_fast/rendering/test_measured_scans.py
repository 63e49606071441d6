"""Covariances and snapshots on the C++ kernels, which interpolate in azimuth and repair cells near nulls."""

import math
from functools import partial

import pytest
import torch

from corf_fast import AngularGrid, AntennaArray

pytestmark = pytest.mark.parametrize("every_path", ["cpu-avx512", "cpu-avx2", "cpu-portable"], indirect=True)


def ring(count, radius=0.2):
    angles = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
    return AntennaArray(radius * torch.stack([angles.cos(), angles.sin(), 0 * angles], 1), 920e6)


def circles(width):
    return AngularGrid([-20, 0, 11, 30, 47, 62, 80], torch.arange(width, dtype=torch.float64) * (360 / width))


def noise(*shape, dtype=torch.cfloat):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def outer(channel):
    return channel[..., :, None] * channel[..., None, :].conj()


@pytest.fixture
def check(renderer, equations, differentiate, relative_error):
    """Holds every cell, and the gradient of each spectrum of the batch, to the equations."""

    def compare(name, measurement, cells=2e-5, gradients=1e-3, **settings):
        ((actual,), (gradient,)), ((expected,), (expected_gradient,)) = (
            differentiate(partial(getattr(source, name), **settings), measurement)
            for source in (renderer, equations)
        )
        assert (actual - expected).abs().max() < cells * expected.max()
        assert max(map(relative_error, gradient, expected_gradient)) < gradients

    return compare


@pytest.mark.parametrize("normalize", [False, True])
def test_every_array_on_full_circles(check, array, normalize):
    settings = {"array": array, "grid": circles(360), "normalize": normalize}
    channels = noise(3, len(array))
    check("render_snapshot", channels, phase_only=False, **settings)
    check("render_covariance", outer(channels) + 1e-5 * torch.eye(len(array)), **settings)


@pytest.mark.parametrize("width", [16, 32, 36, 60, 64, 68, 96, 100, 124, 128, 188, 192, 361])
def test_rows_of_every_vector_remainder(check, width):
    squares = [
        AntennaArray.rectangular(n, n, spacing) for n, spacing in ((2, 0.16), (3, 0.2), (4, (0.16, 0.1)))
    ]
    for array in (ring(3, 0.005), ring(8, 0.07), *squares):
        settings = {"array": array, "grid": circles(width), "normalize": False}
        check("render_snapshot", noise(2, len(array)), phase_only=False, **settings)
        check("render_covariance", outer(noise(2, 4, len(array))).sum(1), **settings)


@pytest.mark.parametrize("radius", [0.2, 1, 3, 10])
def test_rings_of_every_aperture(check, radius):
    check("render_snapshot", noise(4, 7), array=ring(7, radius), grid=circles(720))


def test_double_precision_survives_interpolation(check, arrays):
    for array in (ring(8), arrays["scattered"], arrays["non-planar"]):
        covariance = outer(noise(2, 30, len(array), dtype=torch.cdouble)).sum(1)
        check("render_covariance", covariance, 1e-12, 1e-10, array=array, grid=circles(360))


@pytest.mark.parametrize("array", [AntennaArray.rectangular(), ring(8)], ids=["4x4", "ring"])
def test_one_source_is_right_down_to_its_nulls(renderer, equations, array):
    settings = {"array": array, "grid": AngularGrid(), "normalize": False}
    channels = array.steering(noise(3, 3, dtype=torch.float32))
    for name, inputs in (("render_snapshot", (channels, False)), ("render_covariance", (outer(channels),))):
        actual, expected = (getattr(source, name)(*inputs, **settings) for source in (renderer, equations))
        expected = expected.nan_to_num(0)  # Rounding leaves R a little indefinite.
        above_floor = expected > 2e-7 * expected.max()
        assert expected[above_floor].min() < 1e-3 * expected.max()
        assert (actual / expected - 1)[above_floor].abs().max() < 2e-3


def test_cells_exactly_on_a_null_are_0(renderer, differentiate):
    # At half a wavelength, a source overhead has exact nulls at elevations 0° and 60° along the axes.
    array = AntennaArray.rectangular(spacing=0.5, frequency=299_792_458.0)
    settings = {"array": array, "grid": AngularGrid(range(91), range(360)), "normalize": False}
    channel = torch.ones(16, dtype=torch.cfloat)
    for name, measurement in (("render_snapshot", channel), ("render_covariance", outer(channel))):
        (spectrum,), (gradient,) = differentiate(partial(getattr(renderer, name), **settings), measurement)
        assert not spectrum[[0, 60], ::90].any()
        assert gradient.isfinite().all()


def test_an_indefinite_covariance(renderer, equations, geometry):
    settings = {"array": geometry["array"], "grid": circles(360), "normalize": False}
    size = len(geometry["array"])
    covariance = outer(noise(size)) * (1 - 0.9 * torch.eye(size))
    expected = equations.render_covariance(covariance, **settings)
    assert expected.isnan().any()
    actual = renderer.render_covariance(covariance, **settings)
    torch.testing.assert_close(actual.double(), expected.nan_to_num(0), rtol=1e-6, atol=1e-6)


def test_a_batch_mixes_scales_zeros_and_bad_values(renderer):
    settings = {"array": ring(8), "grid": circles(360), "phase_only": False}
    scales = torch.tensor([1, 1e-30, 1e-8, 1e30, 0, math.nan, math.inf])
    spectra = renderer.render_snapshot(noise(8) * scales[:, None], **settings)
    torch.testing.assert_close(spectra[1:4], spectra[0].expand(3, -1, -1))
    assert not spectra[4].any()
    assert spectra[5:].isnan().all()


def test_results_depend_on_neither_threads_nor_the_call_before(renderer, threads):
    scans = [(array, grid) for array in (ring(8), ring(8, 0.3)) for grid in (circles(360), circles(361))]

    def results(array, grid):
        channel, settings = array.steering([0.3, 0.1, 1.0]), {"array": array, "grid": grid}
        spectra = renderer.render_snapshot(channel, **settings)
        return torch.stack([spectra, renderer.render_covariance(outer(channel), **settings)])

    threads(1)
    expected = [results(AntennaArray(array.positions, 920e6), grid) for array, grid in scans]
    threads(3)
    for index in (0, 0, 2, 1, 1, 3, 0):
        assert torch.equal(results(*scans[index]), expected[index])


def test_a_snapshot_whose_steering_table_would_be_too_large(check):
    check("render_snapshot", noise(1, 20), array=ring(20), grid=AngularGrid(range(90), range(-180, 180)))
