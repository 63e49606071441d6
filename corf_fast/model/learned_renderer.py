"""The ablation that replaces the array's physics: a CNN from a picture of the arrivals to the spectrum."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from corf_fast.model.heads import Layers
from corf_fast.model.projection import cell_centres, sample_image
from corf_fast.rendering.geometry import AngularGrid

_SIDE = 24
_CHANNELS = (1, 8, 8, 8, 8, 1)


def new_layers() -> nn.ModuleList:
    """The CNN's convolutions. Their dilation doubles, so that a source reaches its farthest side lobes."""
    return nn.ModuleList(nn.Conv2d(*pair, 3) for pair in pairwise(_CHANNELS))


def _splat(directions: Tensor) -> Tensor:
    """Spread unit directions [n, 3] bilinearly over the disc of direction cosines: [n, cells]."""
    centres = directions.new_tensor(cell_centres(_SIDE))
    weights = (1 - (directions[:, :2, None] - centres).abs() * (_SIDE / 2)).relu()
    return (weights[:, 1, :, None] * weights[:, 0, None, :]).flatten(1)


def render_learned(
    layers: Layers, anchors: Tensor, powers: Tensor, direct: Tensor, direct_powers: Tensor, grid: AngularGrid
) -> Tensor:
    """Anchors [K, 3] of powers [Q, K], and direct paths [Q, 3] of powers [Q] -> normalised [Q, H, W]."""
    picture = powers @ _splat(anchors) + direct_powers[:, None] * _splat(direct)
    image = (picture + 1e-4).sqrt().unflatten(1, (1, _SIDE, _SIDE))
    *hidden, last = zip(layers[::2], layers[1::2], strict=True)
    for depth, (weight, bias) in enumerate(hidden):
        image = image + conv2d(image, weight, bias, padding=2**depth, dilation=2**depth).relu()
    image = conv2d(image, *last, padding=1) + image.mean(1, keepdim=True)
    spectra = sample_image(image[:, 0], grid.directions.to(image).flatten(0, 1)[:, :2])
    return min_max_normalised(spectra.unflatten(1, grid.shape))


def min_max_normalised(spectra: Tensor) -> Tensor:
    """Spectra [Q, H, W] stretched to run from 0 to 1. A flat one is 0."""
    spectra = spectra - spectra.amin((1, 2), keepdim=True)
    return spectra / spectra.amax((1, 2), keepdim=True).clamp(min=torch.finfo(spectra.dtype).tiny)
