"""The generator of the training rooms: a shell with doors and windows, an array, and furniture."""

import numpy as np

from corf_fast.training.simulation.floorplan import FloorPlan, Footprint
from corf_fast.training.simulation.furniture import Category
from corf_fast.training.simulation.room import (
    MILLIMETRE_DECIMALS,
    Panel,
    Room,
    Slab,
    aimed,
    level,
    upright,
)

_WALL_THICKNESS = {
    "plasterboard": (0.0125, 0.05),
    "brick": (0.1, 0.3),
    "concrete": (0.12, 0.3),
    "glass": (0.006, 0.02),
}
_WALL_SHARE = (0.35, 0.27, 0.28, 0.1)
_CLEARANCE = 0.12
_NEAREST_TRANSMITTER = 0.7


def _slab(material: str, rng: np.random.Generator) -> Slab:
    return Slab(material, round(rng.uniform(*_WALL_THICKNESS[material]), 4))


def _wall_slab(rng: np.random.Generator) -> Slab:
    return _slab(str(rng.choice(list(_WALL_THICKNESS), p=_WALL_SHARE)), rng)


def _wall(ends: np.ndarray, height: float, slab: Slab, rng: np.random.Generator) -> list[Panel]:
    """The wall between `ends` [2, 2], plain or with a door or a window let into it."""
    start, end = ends
    length = float(np.linalg.norm(end - start))
    kind = rng.choice(["plain", "door", "window"], p=[0.4, 0.3, 0.3])
    if kind == "plain":
        return [upright(start, end, 0, height, slab)]
    if kind == "door":
        width, sill, lintel = 0.9, 0.02, 2.05
        filling = Slab("metal", 0.002) if rng.random() < 0.2 else Slab("wood", 0.04)
    else:
        width, sill, lintel = rng.uniform(0.25, 0.7) * length, 0.9, height - 0.5
        filling = Slab("glass", 0.008)
    offset = rng.uniform(0.2, length - width - 0.2)
    left, right = (start + (end - start) * along / length for along in (offset, offset + width))
    return [
        upright(start, left, 0, height, slab),
        upright(left, right, 0, sill, slab),
        upright(left, right, sill, lintel, filling),
        upright(left, right, lintel, height, slab),
        upright(right, end, 0, height, slab),
    ]


def _shell(size: np.ndarray, rng: np.random.Generator) -> list[Panel]:
    outline = Footprint(np.zeros(2), size[:2]).outline
    ceiling = _slab("concrete" if rng.random() < 0.6 else "plasterboard", rng)
    panels = [level(outline, 0, _slab("concrete", rng)), level(outline, size[2], ceiling)]
    usual = _wall_slab(rng)
    for side in range(4):
        slab = usual if rng.random() < 0.7 else _wall_slab(rng)
        panels += _wall(outline[[side, (side + 1) % 4]], size[2], slab, rng)
    return panels


def _mount(mounting: str, size: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The array's position [3] and rotation [3, 3] on a "wall", in a "corner" or on the "ceiling"."""
    position = rng.uniform(0.2, 0.8, 3) * size
    if mounting == "ceiling":
        position[2] = size[2] - rng.uniform(0.15, 0.45)
        return position, aimed(rng.uniform(0, 360), rng.uniform(-90, -70), rng.uniform(0, 360))
    inward = np.zeros(2)
    for axis in (0, 1) if mounting == "corner" else (rng.integers(2),):
        inward[axis] = rng.choice([-1, 1])
        gap = rng.uniform(0.35, 0.6) if mounting == "corner" else rng.uniform(0.2, 0.8)
        position[axis] = gap if inward[axis] > 0 else size[axis] - gap
    position[2] = rng.uniform(1.0, size[2] - 0.4)
    heading = np.degrees(np.arctan2(inward[1], inward[0])) + rng.uniform(-20, 20)
    # An array that hangs high is tilted down into the room.
    tilt = -12 * (position[2] - 1.4) + rng.uniform(-10, 10)
    roll = 90 * rng.integers(4) + rng.uniform(-15, 15)
    return position, aimed(heading, tilt, roll)


def furnished_room(category: Category, mounting: str, count: int, rng: np.random.Generator) -> Room:
    """A room of `category` with `count` transmitters spread evenly through its free volume."""
    size = np.array(category.size)
    shell = _shell(size, rng)
    receiver, rotation = _mount(mounting, size, rng)
    receiver = receiver.round(MILLIMETRE_DECIMALS)
    plan = FloorPlan(size, rng)
    plan.keep_clear(Footprint.around(receiver[:2], (1.0, 1.0)))
    category.furnish(plan)
    transmitters = np.empty((0, 3))
    while len(transmitters) < count:
        points = rng.uniform(0.2, size - 0.2, (1024, 3)).round(MILLIMETRE_DECIMALS)
        apart = np.linalg.norm(points - receiver, axis=1) > _NEAREST_TRANSMITTER
        transmitters = np.concatenate([transmitters, points[apart & plan.is_free(points, _CLEARANCE)]])
    return Room(category.size, (*shell, *plan.panels), receiver, rotation, transmitters[:count])
