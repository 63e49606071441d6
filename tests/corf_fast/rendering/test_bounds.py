"""The paper's two propositions, as properties of the renderer."""

import math

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import normalize

from corf_fast import AngularGrid, AntennaArray, render, render_snapshot

GRID = AngularGrid(range(2, 90, 8), range(0, 360, 10))
seeded = settings(derandomize=True, max_examples=40, deadline=None, database=None)
seeds = st.integers(0, 2**31)


@st.composite
def planar_arrays(draw):
    array = AntennaArray.rectangular(
        draw(st.integers(2, 4)), draw(st.integers(1, 4)), draw(st.floats(0.08, 0.4))
    )
    if draw(st.booleans()):
        return array
    jitter = torch.randn(len(array), 3, generator=torch.Generator().manual_seed(draw(seeds)))
    return AntennaArray(array.positions + jitter * torch.tensor([0.02, 0.02, 0]), array.frequency)


@seeded
@given(
    planar_arrays(),
    st.integers(1, 30),
    st.sampled_from([0, 1e-3, 0.3]),
    st.sampled_from([0, 1e-3, 0.3]),
    seeds,
)
def test_the_power_error_is_bounded_by_the_propagation_errors(
    array, count, power_noise, direction_noise, seed
):
    generator = torch.Generator().manual_seed(seed)
    directions, nudges = torch.randn(2, count, 3, generator=generator, dtype=torch.float64)
    powers, factors = torch.randn(2, count, generator=generator, dtype=torch.float64)
    true = normalize(directions, dim=-1), powers.exp()
    predicted = normalize(true[0] + direction_noise * nudges, dim=-1), (powers + power_noise * factors).exp()

    gain, size = 1.7, len(array)
    patterned = AntennaArray(array.positions, array.frequency, lambda u: gain * u[..., 2])
    power, estimate = (
        render(*each, array=patterned, grid=GRID, normalize=False) ** 2 for each in (true, predicted)
    )
    power_error = (predicted[1] - true[1]).abs().sum()
    direction_error = (true[1] * (predicted[0] - true[0]).norm(dim=-1)).sum()
    lipschitz = 2 * math.pi / array.wavelength * torch.linalg.matrix_norm(array.positions, 2)
    bound = gain * size**2 * power_error + 2 * gain * size**1.5 * lipschitz * direction_error
    assert (estimate - power).abs().max() <= bound + 1e-12 * power.max()


def test_the_power_term_of_that_bound_is_reached():
    directions = GRID.directions[3, 4][None]
    low, high = (render(directions, [m], grid=GRID, normalize=False) ** 2 for m in (1.0, 1.5))
    assert math.isclose((high - low).max(), 16**2 * 0.5, rel_tol=1e-12)


@settings(seeded, max_examples=15)
@given(planar_arrays(), st.booleans(), seeds)
def test_one_spectrum_has_at_most_n_minus_1_degrees_of_freedom(array, normalized, seed):
    generator, size = torch.Generator().manual_seed(seed), len(array)
    # Complex channels have 2 N degrees of freedom, and 3 N random rows sample the Jacobian's row space.
    channel = (
        torch.randn(size, 2, generator=generator, dtype=torch.float64).repeat(3 * size, 1, 1).requires_grad_()
    )
    spectra = render_snapshot(torch.view_as_complex(channel), array=array, grid=GRID, normalize=normalized)
    rows = torch.autograd.grad(spectra, channel, torch.randn(spectra.shape, generator=generator).double())[0]
    assert 1 <= torch.linalg.matrix_rank(rows.flatten(1), rtol=1e-9) <= size - 1
