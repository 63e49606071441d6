"""Angles between directions, as far as an array can tell them apart.

A flat array cannot tell front from back, a straight one sees only the angle to its axis, and one with a
regular spacing over half a wavelength cannot tell a direction from its grating lobes.
"""

import itertools
from functools import lru_cache

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from corf_fast.rendering.geometry import AntennaArray

# An element this many wavelengths out of place turns its phase by 7°, which no picture shows.
_UNSEEN_WAVELENGTHS = 0.02


@lru_cache(maxsize=8)
def seen_axes(array: AntennaArray) -> Tensor:
    """Orthonormal float64 [d, 3] that span the elements: d is 1 for a straight array and 2 for a flat one."""
    elements = array.positions.detach().double().cpu() / array.wavelength
    elements = elements - elements.mean(0)
    axes = torch.linalg.svd(elements, full_matrices=False).Vh
    extents = (elements @ axes.T).abs().amax(0)
    return axes[extents > min(_UNSEEN_WAVELENGTHS, float(extents.max()) / 10)]


def tells_back_from_front(array: AntennaArray) -> bool:
    """Whether the elements reach out of the array's x-y plane, so that -z does not look like +z."""
    depths = array.positions.detach()[:, 2] / array.wavelength
    return float(depths.max() - depths.min()) > 2 * _UNSEEN_WAVELENGTHS


@lru_cache(maxsize=8)
def _grating_shifts(array: AntennaArray) -> Tensor:
    """The shifts [g, d] of the direction cosines that turn every element by whole turns, zero among them."""
    axes = seen_axes(array)
    elements = (array.positions.detach().double().cpu() @ axes.T).numpy() / array.wavelength
    offsets = elements[1:] - elements[0]
    if not len(axes):
        return axes.new_zeros(1, 0)
    # Any d independent offsets narrow the shifts to a lattice, and short ones to the fewest points.
    squares = np.square(offsets).sum(1, keepdims=True).clip(min=_UNSEEN_WAVELENGTHS**2)
    basis = offsets[qr((offsets / squares).T, mode="r", pivoting=True)[1][: len(axes)]]
    reaches = (2 * np.linalg.norm(basis, axis=1) + 1e-6).astype(int).clip(max=8)
    turns = np.array(list(itertools.product(*(range(-reach, reach + 1) for reach in reaches))))
    shifts = turns @ np.linalg.pinv(basis).T
    phases = shifts @ offsets.T
    return torch.from_numpy(shifts[(np.abs(phases - phases.round()) < _UNSEEN_WAVELENGTHS).all(1)])


def seen_angle(first: Tensor, second: Tensor, array: AntennaArray) -> Tensor:
    """Degrees from `first` to the nearest direction that looks like `second`: [..., 3] -> float64 [...].

    Both are in the array's frame, and may have any length.
    """
    axes = seen_axes(array)
    shifts = _grating_shifts(array).to(first.device)
    one, other = (
        (torch.nn.functional.normalize(vectors.double(), dim=-1) @ axes.T.to(first.device))[..., None, :]
        for vectors in (first, second)
    )
    one, other = torch.broadcast_tensors(one, other + shifts)
    (one, _), (other, length) = _on_sphere(one), _on_sphere(other)
    angles = 2 * torch.atan2((one - other).norm(dim=-1), (one + other).norm(dim=-1))
    # A lobe centred beyond the horizon is no direction.
    return angles.rad2deg().masked_fill(length > 1 + 1e-6, 180).amin(-1)


def _on_sphere(cosines: Tensor) -> tuple[Tensor, Tensor]:
    """Direction cosines [..., d] with the unseen rest as one more coordinate, and their length [...]."""
    length = cosines.norm(dim=-1)
    return torch.cat([cosines, (1 - length.square()).clamp_min(0).sqrt()[..., None]], dim=-1), length
