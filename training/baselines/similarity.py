"""The structural similarity in the splatting systems' losses."""

import torch
from torch import Tensor

_SIGMA_CELLS = 1.5


def _window(size: int, like: Tensor) -> Tensor:
    """[size, size]: each row is a Gaussian mean about one cell."""
    cells = torch.arange(size, device=like.device)
    distances = (cells[:, None] - cells).abs()
    return (-0.5 * (distances / _SIGMA_CELLS).square()).masked_fill(distances > 5, -torch.inf).softmax(1)


def dissimilarity(first: Tensor, second: Tensor) -> Tensor:
    """1 - the mean SSIM of pictures [n, h, w], in Gaussian windows of 11 x 11 cells."""
    moments = torch.stack([first, second, first.square() + second.square(), first * second])
    means = _window(first.shape[1], first) @ (moments @ _window(first.shape[2], first).mT)
    mean_first, mean_second, squares, product = means
    cross, level = mean_first * mean_second, mean_first.square() + mean_second.square()
    brightness = (2 * cross + 0.01**2) / (level + 0.01**2)
    structure = (2 * (product - cross) + 0.03**2) / (squares - level + 0.03**2)
    return 1 - (brightness * structure).mean()
