"""The fused reconstruction loss against its definition."""

import math

import pytest
import torch
from scipy.ndimage import uniform_filter

from corf_fast import reconstruction_loss


def pictures(*shape, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    target = torch.rand(shape, generator=generator, dtype=dtype) ** 3
    prediction = (target + 0.2 * torch.randn(shape, generator=generator, dtype=dtype)).clamp(0, 1)
    target[..., 0, 0], prediction[..., 0, 0] = 0, 0
    return prediction, target


def loss_and_gradient(prediction, target, backend, device="cpu"):
    leaf = prediction.to(device, copy=True).requires_grad_()
    loss = reconstruction_loss(leaf, target.to(device), backend)
    (loss * torch.arange(1, 1 + loss.numel(), device=device).view_as(loss)).sum().backward()
    return loss.detach().cpu(), leaf.grad.cpu()


def test_the_reference_is_the_papers_loss():
    prediction, target = pictures(11, 17, dtype=torch.float64)
    p, t = prediction.numpy(), target.numpy()
    mean_p, mean_t, pp, tt, pt = (uniform_filter(x, 7, mode="constant") for x in (p, t, p * p, t * t, p * t))
    ssim = (2 * mean_p * mean_t + 1e-4) * (2 * (pt - mean_p * mean_t) + 9e-4)
    ssim /= (mean_p**2 + mean_t**2 + 1e-4) * (pp - mean_p**2 + tt - mean_t**2 + 9e-4)
    weight = t**0.7 + 0.02
    expected = (weight * abs(p - t)).sum() / weight.sum() + 0.2 * abs(p.mean() - t.mean())
    expected += 0.6 * (1 - ssim.mean()) + 0.5 * ((p - t) ** 2).sum() / (t**2).sum()
    assert float(reconstruction_loss(prediction, target, "torch")) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("shape", [(90, 360), (3, 37, 19), (2, 2, 5, 16), (1, 2), (2, 33, 1), (1, 4, 131)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
def test_loss_and_gradient(every_path, shape, dtype, tolerance):
    prediction, target = pictures(*shape, dtype=dtype)
    loss, gradient = loss_and_gradient(prediction, target, *every_path)
    expected, expected_gradient = loss_and_gradient(prediction.double(), target.double(), "torch")
    assert loss.dtype == dtype
    torch.testing.assert_close(loss.double(), expected, rtol=tolerance, atol=0)
    assert (gradient - expected_gradient).norm() < tolerance * expected_gradient.norm()
    backend, device = every_path
    torch.testing.assert_close(
        reconstruction_loss(prediction.to(device), target.to(device), backend).cpu(), loss
    )


def test_a_perfect_prediction_has_no_loss(every_path):
    target = pictures(2, 12, 20)[1]
    loss, gradient = loss_and_gradient(target, target, *every_path)
    assert loss.abs().max() < 1e-6
    assert gradient.abs().max() < 1e-6


def test_a_bad_value_makes_only_its_loss_nan(every_path):
    prediction, target = pictures(4, 12, 20)
    prediction[0, 3, 4], target[1, 11, 19], target[2, 5, 5] = math.nan, math.nan, -0.1
    assert loss_and_gradient(prediction, target, *every_path)[0].isnan().tolist() == [True, True, True, False]


def test_an_empty_batch(every_path):
    assert loss_and_gradient(*pictures(0, 4, 4), *every_path)[1].shape == (0, 4, 4)


def test_bad_arguments_are_named():
    prediction, target = pictures(2, 4, 4)
    with pytest.raises(ValueError, match=r"one shape .* \[2, 4, 4\] and \[4, 4\]"):
        reconstruction_loss(prediction, target[0])
    with pytest.raises(ValueError, match="target receives no gradient"):
        reconstruction_loss(prediction, target.requires_grad_())
