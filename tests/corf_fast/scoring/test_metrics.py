from functools import partial

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from corf_fast import AngularGrid, load_scene
from corf_fast.scoring import baselines, metrics


def test_scores_are_scikit_images(lab):
    predicted, measured = lab.spectra[:3], lab.spectra[3:6]
    scores = metrics.score(predicted, measured, lab.grid)
    for row, (a, b) in enumerate(zip(predicted.numpy(), measured.numpy(), strict=True)):
        assert scores.psnr[row] == pytest.approx(peak_signal_noise_ratio(b, a, data_range=1), abs=1e-4)
        assert scores.ssim[row] == pytest.approx(structural_similarity(b, a, data_range=1), abs=1e-6)
        assert scores.nmse[row] == pytest.approx(((a - b) ** 2).sum() / (b**2).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("first", "second", "degrees"), [((0, 359), (0, 1), 2), ((80, 0), (80, 180), 20), ((0, 0), (45, 90), 90)]
)
def test_the_angle_is_along_the_great_circle(first, second, degrees):
    spectra = torch.zeros(2, 90, 360)
    spectra[0][first] = spectra[1][second] = 1
    assert metrics.angle_error(*spectra, AngularGrid(range(90))) == pytest.approx(degrees, abs=1e-4)


def test_a_single_cut_has_an_ssim(lab):
    first, second = lab.spectra[:2][:, 4]
    expected = structural_similarity(first.numpy(), second.numpy(), data_range=1)
    assert metrics.ssim(first[None], second[None]) == pytest.approx(expected)


def test_shapes_do_not_broadcast():
    with pytest.raises(ValueError, match="one shape"):
        metrics.psnr(torch.zeros(2, 9, 9), torch.zeros(9, 9))


def test_baselines_on_the_released_measurements(nerf2_folder):
    scene = load_scene(nerf2_folder).with_references(32)
    nearest = metrics.score_predictor(partial(baselines.nearest_reference, scene), scene, scene.test).mean()
    direct = metrics.score_predictor(partial(baselines.direct_path, scene), scene, torch.arange(200)).mean()
    assert (nearest["psnr"], direct["psnr"]) == pytest.approx((22.2, 10.2), abs=0.1)
    assert (nearest["ssim"], direct["ssim"]) == pytest.approx((0.82, 0.32), abs=0.01)
