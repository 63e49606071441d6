"""Surveys as they are in life: of any part of a room, by a receiver that is not quite as it is stated.

A model that has only met exact receivers trusts the stated pose, and has no reason to read its references.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from corf_fast.scene import Pose, Scene
from corf_fast.scene.spectra import ChannelSpectra

_LEAST_PART = 0.004
_OUTSIDE_SHARE = 0.1
# Each flaw's standard deviation is drawn between these, evenly in its logarithm.
_TURN_DEG = (2.0, 15.0)
_SHIFT_M = (0.1, 1.2)
_PHASE_DEG = (3.0, 120.0)


def _between(limits: tuple[float, float], random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(*np.log(limits))))


def draw_survey(
    positions: np.ndarray, references: int, queries: int, random: np.random.Generator
) -> np.ndarray:
    """Rows of positions [n, 3]: first `references` from a ball of random size, then up to `queries` others.

    A few of the queries lie outside the ball, or the model would expect the same spectrum everywhere.
    """
    nearest = np.linalg.norm(positions - positions[random.integers(len(positions))], axis=1).argsort()
    size = max(2 * references, round(_between((_LEAST_PART, 1), random) * len(positions)))
    inside, outside = random.permutation(nearest[:size]), random.permutation(nearest[size:])
    inside = inside[: references + max(1, round((1 - _OUTSIDE_SHARE) * queries))]
    return np.concatenate([inside, outside[: int(_OUTSIDE_SHARE * (len(inside) - references))]])


def with_flawed_receiver(scene: Scene, random: np.random.Generator) -> Scene:
    """The scene with a wrong pose and, if it holds channels, a wrong phase on each element."""
    turn = Rotation.from_rotvec(random.normal(0, _between(_TURN_DEG, random), 3), degrees=True).as_matrix()
    position = random.normal(scene.receiver.position.numpy(), _between(_SHIFT_M, random))
    spectra = scene.spectra
    if isinstance(spectra, ChannelSpectra):
        phases = np.radians(random.normal(0, _between(_PHASE_DEG, random), len(scene.array)))
        channels = spectra.channels * torch.from_numpy(np.exp(1j * phases))
        spectra = ChannelSpectra(channels, spectra.array, spectra.grid, spectra.phase_only)
    return replace(scene, spectra=spectra, receiver=Pose(position, turn @ scene.receiver.rotation.numpy()))
