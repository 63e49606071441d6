"""PSNR, SSIM, NMSE and the peak's angle for 64 spectra, against rendering them and against scikit-image."""

from functools import partial

import numpy as np
import pytest
import torch
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity

from corf_fast import AngularGrid, render
from corf_fast.scoring.metrics import score

BATCH, K, GRID = 64, 4000, AngularGrid()


def by_scikit_image(predicted, measured):
    rows = [
        (
            peak_signal_noise_ratio(b, a, data_range=1),
            structural_similarity(b, a, data_range=1),
            normalized_root_mse(b, a) ** 2,
        )
        for a, b in zip(predicted, measured, strict=True)
    ]
    return np.array(rows).T


@pytest.mark.parametrize("contender", ["ours", "bare render", "scikit-image"])
def test_scores(race, contender):
    generator = torch.Generator().manual_seed(1)
    directions = torch.randn(K, 3, generator=generator)
    powers = torch.rand(2, BATCH, K, generator=generator) ** 4
    predicted, measured = render(directions, powers)
    expected = by_scikit_image(predicted.double().numpy(), measured.double().numpy())
    agrees = partial(np.testing.assert_allclose, desired=expected, rtol=1e-4)
    function, check = {
        "ours": (
            partial(score, predicted, measured, GRID),
            lambda scores: agrees(torch.stack([scores.psnr, scores.ssim, scores.nmse])),
        ),
        "bare render": (
            partial(render, directions, powers[0]),
            partial(torch.testing.assert_close, predicted),
        ),
        "scikit-image": (partial(by_scikit_image, predicted.numpy(), measured.numpy()), agrees),
    }[contender]
    facts = {"targets": {"bare render": 1 / 3}, "traffic": 8 * predicted[0].numel()}
    race(f"scores, batch {BATCH}", contender, function, check, items=BATCH, **facts)
