"""The spectrum to expect of a box of mirrors, with the model's anchors for all that the box leaves out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.special import i0e, i1e
from torch import Tensor

from corf_fast.adaptation.coherent.images import PARAMETERS, UPRIGHT, WALLS, Aperture, Box, Paths, images_of
from corf_fast.adaptation.coherent.likelihood import clutter_amplitude
from corf_fast.adaptation.coherent.posterior import ORDER
from corf_fast.adaptation.coherent.reflection import principal_curves
from corf_fast.model import Arrivals, Field
from corf_fast.rendering import render_mixture
from corf_fast.scene.pose import Pose

# Chosen on the validation rows of rooms that are in no reported figure.
# Scattered power adds less to an expected amplitude than to an expected power, and raises the peak.
_SCATTER_IN_MEAN = 0.35
_SCATTER_IN_PEAK = 2.0
_SCATTER_IN_VARIANCE = 0.7
# The share of the scatter that comes from the model's anchors. The rest is noise, equal from everywhere.
_ANCHOR_SHARE = 0.5


class Plane(NamedTuple):
    """A reflecting plane, in world coordinates.

    Attributes:
        kind: "wall", "floor" or "ceiling".
        normal: the unit vector from the receiver toward the plane.
        distance: from the receiver, in metres.
        reflection: the size of the reflection coefficient at normal incidence.
    """

    kind: str
    normal: tuple[float, ...]
    distance: float
    reflection: float


@dataclass(frozen=True, eq=False)
class CoherentRefinement:
    """A fitted box.

    Attributes:
        level, typical_range: the clutter that the box leaves, as `clutter_amplitude` takes it.
        phase_only: whether the receiver discards its elements' magnitudes.
        weight: the share of the prediction that is this one's; the rest is the incoherent field's.
    """

    box: Box
    aperture: Aperture
    level: float
    typical_range: float
    phase_only: bool
    weight: float = 1.0

    @property
    def planes(self) -> tuple[Plane, ...]:
        kinds, box = ["wall"] * UPRIGHT + ["floor", "ceiling"], self.box
        head_on = np.abs(np.insert(box.materials, 0, 1, axis=1) @ principal_curves()[0, -1])
        return tuple(
            Plane(
                kinds[w], tuple((box.normals[w] + 0.0).tolist()), float(box.distances[w]), float(head_on[w])
            )
            for w in box.walls
        )

    def channels(self, positions: Tensor, receiver: Pose) -> np.ndarray:
        """complex [Q, N] from world positions [Q, 3], in units of the clutter's amplitude there."""
        points = (positions - receiver.position).numpy()
        paths = Paths(self.box, images_of(self.box.walls, ORDER), points, self.aperture)
        return paths.channels / clutter_amplitude(self.level, points, self.typical_range)

    def render(self, field: Field, arrivals: Arrivals, channels: np.ndarray) -> tuple[Tensor, Tensor]:
        """The expected spectra [Q, H, W] of `channels` amid clutter, and their mean squared error [Q]."""
        power = np.abs(channels) ** 2
        if self.phase_only:
            gain = np.pi**0.5 / 2 * (i0e(power / 2) + i1e(power / 2))  # The mean of a noisy unit phasor.
        else:
            gain = 1 / np.sqrt(1 + power.mean(1, keepdims=True))
        mean = torch.from_numpy((gain * channels).astype(np.complex64))
        scatter, elements = (1 - mean.abs().square().mean(1)).clamp_min(1e-6), mean.shape[1]
        added = _SCATTER_IN_MEAN * scatter[:, None]
        powers = arrivals.powers * (
            _ANCHOR_SHARE * added / arrivals.powers.sum(1, keepdim=True).clamp_min(1e-20)
        )
        noise = ((1 - _ANCHOR_SHARE) * added)[:, :, None] * torch.eye(elements)
        covariance = mean[:, :, None] * mean[:, None].conj() + noise
        amplitudes, _ = render_mixture(
            arrivals.directions,
            powers,
            covariance=covariance,
            array=field.array,
            grid=field.grid,
            normalize=False,
            backend=field.backend,
        )
        peak = amplitudes.amax((1, 2)).square() + _SCATTER_IN_PEAK * elements * scatter
        return amplitudes.mul_(peak.rsqrt()[:, None, None]), _SCATTER_IN_VARIANCE * elements * scatter / peak

    def tensors(self) -> dict[str, Tensor]:
        """For a file."""
        own = {name: getattr(self, name) for name in ("level", "typical_range", "phase_only", "weight")}
        walls = np.isin(np.arange(WALLS), self.box.walls)
        named = {**own, **vars(self.aperture), "walls": walls, "parameters": self.box.parameters}
        return {name: torch.tensor(np.asarray(value)) for name, value in named.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `tensors`."""
        walls = np.flatnonzero(tensors["walls"].reshape(WALLS).numpy())
        return cls(
            Box(tuple(walls.tolist()), tensors["parameters"].reshape(PARAMETERS).numpy()),
            Aperture(tensors["elements"].numpy(), float(tensors["wavenumber"]), bool(tensors["curved"])),
            float(tensors["level"]),
            float(tensors["typical_range"]),
            bool(tensors["phase_only"]),
            float(tensors["weight"]),
        )
