"""Every backend against the paper's equations in float64."""

from functools import partial

import pytest
import torch

from corf_fast import AngularGrid, AntennaArray

VALUES, GRADIENTS = 1e-4, 1e-3


@pytest.fixture
def check(renderer, equations, differentiate, relative_error):
    def compare(name, *inputs, tolerances=(VALUES, GRADIENTS), **settings):
        actual = differentiate(partial(getattr(renderer, name), **settings), *inputs)
        expected = differentiate(partial(getattr(equations, name), **settings), *inputs)
        for mine, theirs, tolerance in zip(actual, expected, tolerances, strict=True):
            errors = [relative_error(*pair) for pair in zip(mine, theirs, strict=True)]
            assert all(error < tolerance for error in errors), errors

    return compare


@pytest.mark.parametrize(("grid", "normalize"), [("odd", False), ("symmetric", True)])
@pytest.mark.parametrize("name", ["render", "render_with_variance"])
def test_arrivals(check, arrivals, array, grids, grid, normalize, name):
    inputs = arrivals(37, batch=(3,))[: 2 if name == "render" else 3]
    check(name, *inputs, array=array, grid=grids[grid], normalize=normalize)


def test_covariances(check, array, grids):
    factor = torch.randn(2, len(array), 20, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    check("render_covariance", factor @ factor.mH, array=array, grid=grids["symmetric"])


@pytest.mark.parametrize("phase_only", [True, False])
@pytest.mark.parametrize("name", ["4x4", "pattern", "shuffled", "non-planar"])
def test_snapshots(check, arrays, grids, name, phase_only):
    channel = torch.randn(
        2, len(arrays[name]), dtype=torch.cfloat, generator=torch.Generator().manual_seed(0)
    )
    settings = {"array": arrays[name], "grid": grids["odd"], "normalize": phase_only}
    check("render_snapshot", channel, phase_only=phase_only, **settings)


def test_the_default_array_and_grid(check, arrivals):
    check("render_with_variance", *arrivals(40), array=AntennaArray.rectangular(), grid=AngularGrid())
    check("render", *arrivals(40)[:2], array=AntennaArray.rectangular(), grid=AngularGrid())


def test_4000_arrivals(check, arrivals, geometry):
    check("render", *arrivals(4000, batch=(2,))[:2], **geometry)
    check("render_with_variance", *arrivals(4000), **geometry)


@pytest.mark.parametrize(
    ("count", "batch", "sets"), [(3, (), ()), (257, (11,), ()), (17, (5,), (5,)), (33, (2, 3), (2, 1))]
)
def test_odd_sizes_and_shared_directions(check, arrivals, geometry, count, batch, sets):
    inputs = arrivals(count, batch, sets)
    check("render", *inputs[:2], **geometry)
    check("render_with_variance", *inputs, **geometry)


@pytest.mark.parametrize("width", [4, 8, 32, 60, 64, 68, 124, 128])
def test_symmetric_grids_of_every_vector_remainder(check, arrivals, arrays, width):
    grid = AngularGrid([10, 50, 75], torch.arange(width, dtype=torch.float64) * (360 / width))
    check("render", *arrivals(30)[:2], array=arrays["3x3"], grid=grid)
    check("render_with_variance", *arrivals(30), array=arrays["3x3"], grid=grid)


@pytest.mark.parametrize("width", [24, 56, 120, 128, 136, 180, 248, 256])
@pytest.mark.parametrize("every_path", ["cpu-avx512", "cpu-avx2", "cpu-portable"], indirect=True)
def test_octants_and_quadrants_of_small_square_arrays(check, arrivals, width):
    grid = AngularGrid(torch.linspace(-5, 88, 23), torch.arange(width, dtype=torch.float64) * (360 / width))
    for side, spacing in ((2, 0.16), (3, 0.2), (4, 0.16), (4, (0.16, 0.11))):
        settings = {"array": AntennaArray.rectangular(side, side, spacing), "grid": grid}
        check("render", *arrivals(90, (2,))[:2], **settings)
        check("render", *arrivals(90)[:2], **settings, normalize=False)
        check("render_with_variance", *arrivals(90), **settings)


@pytest.mark.parametrize("azimuth_deg", [0, 45, 90, 135, 180, 225, 270, 315, 359])
@pytest.mark.parametrize("every_path", ["cpu-avx512", "cpu-avx2", "cpu-portable"], indirect=True)
def test_a_peak_on_the_edge_between_two_octants(renderer, check, arrivals, azimuth_deg):
    # The grid's first and last rows are twins behind and before the array, so the peak is in both.
    grid = AngularGrid([-40, *range(0, 40, 2), 40], range(360))
    directions, powers, _ = arrivals(300)
    directions[0], powers[0] = grid.directions[-1, azimuth_deg], 600
    spectrum = renderer.render(directions, powers, grid=grid)
    assert spectrum[[0, -1], azimuth_deg].tolist() == [1, 1]
    assert spectrum.aminmax() == (0, 1)
    check("render", directions, powers, array=AntennaArray.rectangular(), grid=grid)


@pytest.mark.parametrize("scale", [0.2, 1, 3, 20])
def test_irregular_arrays_of_every_aperture_on_a_full_circle(check, arrivals, arrays, scale):
    grid = AngularGrid([90, 70, 45, 20, 0, -30], range(360))
    for name, batch in (("scattered", (9,)), ("non-planar", ())):
        array = AntennaArray(arrays[name].positions * scale, 920e6)
        check("render", *arrivals(60, batch)[:2], array=array, grid=grid, tolerances=(1e-5, GRADIENTS))


@pytest.mark.parametrize("side", [2, 3, 4])
def test_dense_arrivals_on_small_square_arrays(check, arrivals, grids, side):
    for grid in grids.values():
        check(
            "render_with_variance",
            *arrivals(300, (2,)),
            array=AntennaArray.rectangular(side, side),
            grid=grid,
        )


def test_extremes_that_tie_in_float32(renderer, equations, differentiate, relative_error, arrivals, geometry):
    # These cells are so close that several round alike, and the gradient depends on which one wins.
    settings = {"array": geometry["array"], "grid": AngularGrid([1, 85], torch.arange(1440) / 4)}
    inputs = arrivals(1000, (32,))[:2]
    actual, expected = (
        differentiate(partial(s.render, **settings), *inputs)[1][1] for s in (renderer, equations)
    )
    assert max(map(relative_error, actual, expected)) < 1e-4


def test_a_large_array(check, arrivals, grids):
    check(
        "render_with_variance", *arrivals(50), array=AntennaArray.rectangular(12, 9), grid=grids["symmetric"]
    )


def test_float64_keeps_its_precision(check, arrivals, geometry):
    inputs = arrivals(45, batch=(2,), dtype=torch.float64)
    check("render_with_variance", *inputs, tolerances=(1e-12, 1e-10), **geometry)


def test_a_list_of_directions(check, arrivals, geometry):
    check("render_with_variance", *arrivals(20, (2,)), array=geometry["array"], grid=arrivals(13, seed=5)[0])


@pytest.mark.parametrize("name", ["render", "render_with_variance", "render_snapshot"])
def test_gradients_reach_element_positions(
    renderer, equations, differentiate, relative_error, arrivals, geometry, name
):
    array, grid = geometry["array"], geometry["grid"]
    inputs = arrivals(21, batch=(3,))[: 2 if name == "render" else 3]
    if name == "render_snapshot":
        inputs = [array.steering(inputs[0][:2]) + array.steering(inputs[0][2:4]) / 2]

    def through(source):
        return lambda positions: getattr(source, name)(
            *inputs, array=AntennaArray(positions, 920e6), grid=grid
        )

    (actual,), (expected,) = (differentiate(through(s), array.positions)[1] for s in (renderer, equations))
    assert relative_error(actual, expected) < GRADIENTS


def test_one_output_or_one_input_alone_has_its_gradient(
    renderer, equations, differentiate, relative_error, arrivals, geometry
):
    inputs = arrivals(19, batch=(2,))
    for output, index in ((0, 0), (0, 1), (1, 0), (1, 1), (1, 2)):

        def through(source, value, output=output, index=index):
            return source.render_with_variance(*inputs[:index], value, *inputs[index + 1 :], **geometry)[
                output
            ]

        gradients = (differentiate(partial(through, s), inputs[index])[1][0] for s in (renderer, equations))
        assert relative_error(*gradients) < GRADIENTS


def test_a_source_peaks_at_its_direction(renderer):
    grid = AngularGrid(range(0, 91, 5), range(0, 360, 5))
    spectrum = renderer.render(grid.directions[10, 25][None], torch.ones(1), grid=grid)
    assert divmod(int(spectrum.argmax()), 72) == (10, 25)
