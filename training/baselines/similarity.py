"""The structural similarity in the splatting systems' losses."""

import torch
from torch import Tensor

_REACH = 3.5  # In deviations. The usual 1.5 cells then make the usual 11 x 11 window.


def _window(size: int, deviation: float, like: Tensor) -> Tensor:
    """[size, size]: each row is a Gaussian mean about one cell."""
    cells = torch.arange(size, device=like.device)
    distances = (cells[:, None] - cells).abs()
    return (
        (-0.5 * (distances / deviation).square())
        .masked_fill(distances > _REACH * deviation, -torch.inf)
        .softmax(1)
    )


def dissimilarity(first: Tensor, second: Tensor, window_cells: float) -> Tensor:
    """1 - the mean SSIM of pictures [n, h, w], in Gaussian windows whose deviation is `window_cells`."""
    moments = torch.stack([first, second, first.square() + second.square(), first * second])
    rows, columns = (_window(size, window_cells, first) for size in first.shape[1:])
    mean_first, mean_second, squares, product = rows @ (moments @ columns.mT)
    cross, level = mean_first * mean_second, mean_first.square() + mean_second.square()
    brightness = (2 * cross + 0.01**2) / (level + 0.01**2)
    structure = (2 * (product - cross) + 0.03**2) / (squares - level + 0.03**2)
    return 1 - (brightness * structure).mean()
