"""A second generator, for rooms that no model is trained on.

It shares no layout rule with the training rooms. Sizes are drawn freely, all four walls are of one
material, furniture stands at any angle, and the room is turned and moved against the world's axes.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from corf_fast.training.simulation.room import (
    MILLIMETRE_DECIMALS,
    Room,
    Slab,
    aimed,
    casing,
    level,
    upright,
)

WALLS = {
    "board": Slab("plasterboard", 0.03),
    "brick": Slab("brick", 0.18),
    "concrete": Slab("concrete", 0.22),
    "glass": Slab("glass", 0.012),
}
# Half length, half width and height in metres, the slab, and whether it is a closed box or only a top.
_PIECES = (
    (0.9, 0.45, 0.76, Slab("plywood", 0.025), False),
    (0.5, 0.5, 1.05, Slab("marble", 0.03), False),
    (0.6, 0.2, 1.85, Slab("wood", 0.018), True),
    (0.3, 0.3, 1.3, Slab("metal", 0.001), True),
    (0.75, 0.3, 0.95, Slab("plywood", 0.012), True),
    (0.35, 0.35, 0.5, Slab("wood", 0.05), True),
    (0.45, 0.2, 1.6, Slab("glass", 0.005), True),
)
_SIGNS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def _turn(degrees: float) -> np.ndarray:
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix()


def unfamiliar_room(walls: str, count: int, rng: np.random.Generator) -> Room:
    """A room with walls of `walls`, a key of `WALLS`, an array near one of them and `count` transmitters."""
    length, width, height = rng.uniform([4.5, 3.5, 2.5], [11.5, 8.0, 3.6]).round(2).tolist()
    half = np.array([length, width]) / 2
    corners = _SIGNS * half
    panels = [level(corners, z, Slab("concrete", 0.25)) for z in (0, height)]
    panels += [upright(corners[i - 1], corners[i], 0, height, WALLS[walls]) for i in range(4)]

    receiver = np.array([rng.uniform(0.25, 0.6) - half[0], rng.uniform(-0.5, 0.5) * half[1], 0])
    receiver[2] = rng.uniform(1.2, 2.1)
    facing = aimed(rng.normal(0, 8), rng.normal(-5, 6), rng.normal(0, 4))

    # Each piece takes a disc of the floor; the first disc keeps the array's surroundings empty.
    discs = [(receiver[:2], 0.7, 0.0)]
    for _ in range(round(length * width / 3)):
        *extent, top, slab, closed = _PIECES[rng.integers(len(_PIECES))]
        radius = float(np.hypot(extent[0], extent[1]))
        centre = rng.uniform(-1, 1, 2) * (half - radius - 0.05)
        outline = centre + (_SIGNS * extent) @ _turn(rng.uniform(0, 180))[:2, :2]
        if all(np.linalg.norm(centre - other) > radius + reach + 0.2 for other, reach, _ in discs):
            discs.append((centre, radius, top))
            panels += casing(outline, 0, top, slab) if closed else [level(outline, top, slab)]

    points: list[np.ndarray] = []
    while len(points) < count:
        point = np.append(rng.uniform(-1, 1, 2) * (half - 0.25), rng.uniform(0.3, height - 0.3))
        blocked = any(
            point[2] < top + 0.1 and np.linalg.norm(point[:2] - c) < r + 0.05 for c, r, top in discs
        )
        if not blocked and np.linalg.norm(point - receiver) > 0.8:
            points.append(point)

    turn, shift = _turn(rng.uniform(0, 360)), np.append(rng.uniform(-6, 6, 2), 0)
    return Room(
        size=(length, width, height),
        panels=tuple(replace(panel, corners=panel.corners @ turn.T + shift) for panel in panels),
        receiver=(turn @ receiver + shift).round(MILLIMETRE_DECIMALS),
        rotation=turn @ facing,
        transmitters=(np.array(points) @ turn.T + shift).round(MILLIMETRE_DECIMALS),
    )
