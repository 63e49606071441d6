"""Geometry, and the messages that bad arguments get."""

import math

import pytest
import torch

from corf_fast import (
    AngularGrid,
    AntennaArray,
    render,
    render_covariance,
    render_snapshot,
    render_with_variance,
)

DIRECTIONS, POWERS = torch.ones(5, 3), torch.ones(5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: render(DIRECTIONS.T, POWERS),
            ValueError,
            r"directions must have shape \[..., K, 3\], not \[3, 5\]",
        ),
        (
            lambda: render(DIRECTIONS, POWERS[:4]),
            ValueError,
            r"powers must have shape \[..., 5\].* not \[4\]",
        ),
        (
            lambda: render(DIRECTIONS.expand(2, 5, 3), POWERS.expand(3, 5)),
            ValueError,
            r"directions \[2\], powers \[3\]",
        ),
        (lambda: render(DIRECTIONS, POWERS.long()), TypeError, "powers must have a real .* not torch.int64"),
        (
            lambda: render(DIRECTIONS, POWERS + 0j),
            TypeError,
            "powers must have a real .* not torch.complex64",
        ),
        (lambda: render(DIRECTIONS, "loud"), TypeError, "powers must be a tensor or an array of numbers"),
        (lambda: render(DIRECTIONS, POWERS.to_sparse()), TypeError, "powers must be a dense tensor"),
        (lambda: render(DIRECTIONS, POWERS.to("meta")), ValueError, "directions on cpu, powers on meta"),
        (
            lambda: render(DIRECTIONS.to("meta"), POWERS.to("meta"), backend="cpu"),
            ValueError,
            "on device meta",
        ),
        (lambda: render(DIRECTIONS, POWERS, backend="cuda"), ValueError, "backend must be .* not 'cuda'"),
        (
            lambda: render(DIRECTIONS, POWERS, array=(4, 4)),
            TypeError,
            "array must be an AntennaArray, not tuple",
        ),
        (lambda: render(DIRECTIONS, POWERS, grid=(90, 360)), ValueError, "grid must be an AngularGrid"),
        (
            lambda: render(DIRECTIONS, POWERS, grid=torch.zeros(2, 3)),
            ValueError,
            "grid holds a direction that is zero",
        ),
        (lambda: render_with_variance(DIRECTIONS, POWERS, None), TypeError, "variances must be a tensor"),
        (
            lambda: render_with_variance(DIRECTIONS, POWERS, POWERS[:2]),
            ValueError,
            "variances must have shape",
        ),
        (lambda: render_covariance(torch.eye(16)), TypeError, "covariance must have a complex dtype"),
        (lambda: render_covariance(torch.eye(9) + 0j), ValueError, r"\[..., 16, 16\] .* not \[9, 9\]"),
        (lambda: render_snapshot(torch.ones(9) + 0j), ValueError, r"channel must have shape \[..., 16\]"),
        (lambda: AntennaArray(torch.ones(4, 2), 1e9), ValueError, r"positions must have shape \[N, 3\]"),
        (lambda: AntennaArray([[0, 0, math.nan]], 1e9), ValueError, "positions must be finite"),
        (lambda: AntennaArray.rectangular(frequency=0), ValueError, "frequency must be positive"),
        (lambda: AntennaArray.rectangular(nx=2.5), ValueError, "nx must be a whole number"),
        (lambda: AntennaArray.rectangular(spacing=-1), ValueError, "spacing must be positive"),
        (lambda: AngularGrid([], [0]), ValueError, "elevation_deg must be a 1-D sequence"),
        (lambda: AngularGrid([0], [math.inf]), ValueError, "azimuth_deg must be finite"),
    ],
)
def test_the_message_names_the_fault(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("pattern", "message"), [(lambda u: -u[..., 2], "not dB"), (lambda u: u, "one gain per direction")]
)
def test_a_bad_pattern_is_refused(pattern, message):
    with pytest.raises(ValueError, match=message):
        render(DIRECTIONS, POWERS, array=AntennaArray.rectangular(pattern=pattern))


def test_triton_refuses_cpu_tensors_outside_its_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises((ValueError, RuntimeError), match="backend 'triton'"):
        render(DIRECTIONS, POWERS, backend="triton")


def test_the_conventions():
    array, grid = AntennaArray.rectangular(), AngularGrid()
    assert array.positions[[0, 1, 4]].flatten().tolist() == pytest.approx(
        [-0.24, -0.24, 0, -0.08, -0.24, 0, -0.24, -0.08, 0]
    )
    assert grid.shape == (90, 360)
    assert grid.directions[29, 90].tolist() == pytest.approx([0, math.sqrt(3) / 2, 0.5])
    # A source along +x is nearer to the next element, whose phase therefore leads.
    steering = array.steering([2.0, 0, 0])
    assert float((steering[1] / steering[0]).angle()) == pytest.approx(2 * math.pi * 0.16 / array.wavelength)


@pytest.mark.parametrize(("nx", "ny"), [(4, 4), (16, 16), (64, 1), (1, 6), (8, 2), (1, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_regular_arrays_are_recognised_in_any_order(nx, ny, dtype):
    positions = AntennaArray.rectangular(nx, ny).positions.to(dtype)
    order = torch.randperm(nx * ny, generator=torch.Generator().manual_seed(0))
    assert repr(AntennaArray(positions[order], 920e6)) == f"AntennaArray({nx}x{ny}, 920 MHz)"


def test_an_element_a_tenth_of_a_millimetre_off_makes_an_array_irregular():
    positions = AntennaArray.rectangular().positions
    positions[5, 2] = 1e-4
    assert repr(AntennaArray(positions.float(), 920e6)) == "AntennaArray(16 elements, 920 MHz)"
