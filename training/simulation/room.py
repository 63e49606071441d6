"""What the room generators hand to the tracer: flat panels, a receiver and transmitter positions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

# Positions are whole millimetres, so that a file holds exactly what was traced.
MILLIMETRE_DECIMALS = 3


@dataclass(frozen=True)
class Slab:
    """A layer of an ITU-R P.2040 material, `thickness` metres deep."""

    material: str
    thickness: float


@dataclass(frozen=True)
class Panel:
    """A flat quadrilateral with `corners` [4, 3] in metres, in order round its edge."""

    corners: np.ndarray
    slab: Slab


@dataclass(frozen=True)
class Room:
    """A room in world coordinates, in metres.

    `size` is length, width and height between the walls. `rotation` [3, 3] takes the array frame to
    the world, `receiver` [3] is the array's centre, and `transmitters` is [n, 3].
    """

    size: tuple[float, float, float]
    panels: tuple[Panel, ...]
    receiver: np.ndarray
    rotation: np.ndarray
    transmitters: np.ndarray


def upright(start: Sequence[float], end: Sequence[float], bottom: float, top: float, slab: Slab) -> Panel:
    """A vertical panel over the floor-plan segment from `start` to `end`."""
    return Panel(np.array([[*start, bottom], [*end, bottom], [*end, top], [*start, top]], float), slab)


def level(outline: np.ndarray, height: float, slab: Slab) -> Panel:
    """A horizontal panel with the floor-plan `outline` [4, 2]."""
    return Panel(np.column_stack([outline, np.full(4, height)]), slab)


def casing(outline: np.ndarray, bottom: float, top: float, slab: Slab) -> list[Panel]:
    """The four sides and the lid of a box with the floor-plan `outline` [4, 2]."""
    sides = [upright(outline[i], outline[(i + 1) % 4], bottom, top, slab) for i in range(4)]
    return [*sides, level(outline, top, slab)]


def aimed(heading_deg: float, tilt_deg: float, roll_deg: float) -> np.ndarray:
    """The rotation [3, 3] of an array that looks along a compass heading, `tilt_deg` above the horizon."""
    angles = [heading_deg, 90 - tilt_deg, 90 + roll_deg]
    return Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()
