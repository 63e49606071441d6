import pytest
import torch

from corf_fast import AngularGrid, AntennaArray, render_covariance
from corf_fast.rendering.lags import LagBasis, count_terms

GRID = AngularGrid(range(0, 90, 3), range(0, 360, 5))
SCATTERED = AntennaArray([[0, 0, 0], [0.2, 0, 0.05], [0.03, 0.21, 0], [0.3, 0.33, 0.12]], 920e6)


@pytest.mark.parametrize(
    ("array", "terms"),
    [(AntennaArray.rectangular(), 49), (AntennaArray.rectangular(3, 2), 15), (SCATTERED, 13)],
)
def test_a_normalised_spectrum_gives_back_its_lags(array, terms):
    assert count_terms(array) == terms
    samples = torch.randn(
        4, len(array), 3, dtype=torch.complex128, generator=torch.Generator().manual_seed(1)
    )
    covariance = samples @ samples.mH
    raw = render_covariance(covariance, array=array, grid=GRID, normalize=False)
    low, high = raw.flatten(1).aminmax(dim=1)
    spectra = (raw - low[:, None, None]) / (high - low)[:, None, None]

    basis = LagBasis(array, GRID)
    fit = basis.fit(spectra)
    torch.testing.assert_close(fit.floor, low / (high - low), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(basis.reconstruct(fit), spectra.float(), atol=1e-4, rtol=0)
    rendered = render_covariance(basis.covariance(fit.lags), array=array, grid=GRID)
    torch.testing.assert_close(rendered, spectra, atol=1e-4, rtol=0)
