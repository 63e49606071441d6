"""How the traced channel converges with the number of rays."""

from collections.abc import Sequence

import numpy as np

from corf_fast.progress import progress
from corf_fast.rendering.geometry import AntennaArray
from corf_fast.scene import Pose
from corf_fast.training.simulation.measurement import array_channels
from corf_fast.training.simulation.recipes import Recipe
from corf_fast.training.simulation.scenery import panel_scene
from corf_fast.training.simulation.settings import FREQUENCY, Tracing
from corf_fast.training.simulation.tracer import trace


def channel_errors(recipe: Recipe, tracings: Sequence[Tracing]) -> list[float]:
    """The channel's error in dB under each of `tracings` but the last, against the last.

    It is the squared error over the squared channel of each position, averaged over the positions.
    """
    room = recipe.room()
    scene, receiver = panel_scene(room.panels, FREQUENCY, recipe.shift), Pose(room.receiver, room.rotation)
    array = AntennaArray.rectangular(*recipe.array, FREQUENCY)
    *coarse, finest = (
        array_channels(trace(scene, room.receiver, room.transmitters, tracing), array, receiver)
        for tracing in progress(tracings, recipe.name)
    )
    energy = np.sum(np.abs(finest) ** 2, axis=1)
    errors = [np.mean(np.sum(np.abs(channels - finest) ** 2, axis=1) / energy) for channels in coarse]
    with np.errstate(divide="ignore"):
        return (10 * np.log10(errors)).tolist()
