"""The generator of the hard rooms: other shapes than a box, and solid furniture that casts shadows."""

from dataclasses import replace

import numpy as np
from matplotlib.path import Path as Polygon
from scipy.spatial.transform import Rotation

from corf_fast.training.simulation.room import MILLIMETRE_DECIMALS, Panel, Room, Slab, aimed, casing, level

SHAPES = ("ell", "wedge", "sloping", "bay", "partition")

_WALLS = (Slab("concrete", 0.2), Slab("brick", 0.15), Slab("plasterboard", 0.1), Slab("glass", 0.02))
_SOLIDS = (Slab("wood", 0.1), Slab("chipboard", 0.06), Slab("plywood", 0.05), Slab("marble", 0.08))
_METAL, _METAL_SHARE = Slab("metal", 0.01), 0.2
_SIGNS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def _turn(degrees: float) -> np.ndarray:
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix()


def _outline(shape: str, length: float, width: float, rng: np.random.Generator) -> np.ndarray:
    """The floor plan's corners [c, 2], anticlockwise. The wall at x = 0, where the array is, stays whole."""
    x, y = length * rng.uniform(0.5, 0.7), width * rng.uniform(0.5, 0.7)
    far_side = {
        "ell": [(length, 0), (length, y), (x, y), (x, width)],
        "wedge": [(length, (width - y) / 3), (length - 0.6, y)],
        "bay": [(length - 1.2, 0), (length, 0.3 * width), (length, 0.7 * width), (length - 1.2, width)],
    }.get(shape, [(length, 0), (length, width)])
    return np.array([(0, 0), *far_side, (0, width)], float)


def _inside(outline: np.ndarray, points: np.ndarray, margin: float) -> bool:
    """Whether a square of `margin` metres around each of points [n, 2] lies in the outline."""
    return bool(Polygon(outline).contains_points((points[:, None] + margin * _SIGNS).reshape(-1, 2)).all())


def cluttered_room(shape: str, pieces: int, count: int, rng: np.random.Generator, *, upward: bool) -> Room:
    """A "box" or one of `SHAPES`, with `pieces` of furniture and `count` transmitters.

    The array is near a wall or, if `upward`, lies level near the floor with the transmitters high above it.
    """
    length, width, height = rng.uniform([6, 4.5, 2.6], [10, 7, 3.4]).round(2).tolist()
    outline, rise = _outline(shape, length, width, rng), rng.uniform(0.1, 0.2) * (shape == "sloping")

    def wall(start: np.ndarray, end: np.ndarray, slab: Slab) -> Panel:
        tops = [[*corner, height + rise * corner[0]] for corner in (end, start)]
        return Panel(np.array([[*start, 0], [*end, 0], *tops]), slab)

    bounds, usual = (_SIGNS + 1) / 2 * [length, width], _WALLS[rng.integers(3)]
    ceiling = np.column_stack([bounds, height + rise * bounds[:, 0]])
    panels = [level(bounds, 0, _WALLS[0]), Panel(ceiling, _WALLS[rng.choice([0, 0, 2])])]
    for start, end in zip(np.roll(outline, 1, axis=0), outline, strict=True):
        panels.append(wall(start, end, usual if rng.random() < 0.7 else _WALLS[rng.integers(4)]))
    if shape == "partition":
        x = length * rng.uniform(0.4, 0.6)
        panels.append(wall(np.array([x, 0]), np.array([x, width * rng.uniform(0.4, 0.6)]), _WALLS[2]))

    if upward:
        receiver = rng.uniform([0.3 * length, 0.3 * width, 0.15], [0.6 * length, 0.6 * width, 0.8])
        facing, heights = _turn(rng.uniform(0, 360)), (1.8, height - 0.15)
    else:
        receiver = rng.uniform([0.3, 0.2 * width, 1.1], [0.8, 0.8 * width, 2.2])
        facing, heights = aimed(rng.normal(0, 12), rng.normal(-5, 6), rng.normal(0, 4)), (0.4, 2.2)

    # Each piece takes a disc of the floor; the first disc keeps the array's surroundings empty.
    discs = [(receiver[:2], 0.7, 0.0)]
    for _ in range(50 * pieces):
        half, top = rng.uniform([0.3, 0.2], [0.9, 0.5]), rng.uniform(0.7, 1.9)
        centre, radius = rng.uniform(0, [length, width]), float(np.hypot(*half))
        corners = centre + (_SIGNS * half) @ _turn(rng.choice([0, 90, *rng.uniform(0, 180, 2)]))[:2, :2]
        slab = _METAL if rng.random() < _METAL_SHARE else _SOLIDS[rng.integers(len(_SOLIDS))]
        apart = all(np.linalg.norm(centre - other) > radius + reach for other, reach, _ in discs)
        if len(discs) <= pieces and apart and _inside(outline, corners, 0.03):
            discs.append((centre, radius, top))
            panels += casing(corners, 0, top, slab)

    points: list[np.ndarray] = []
    while len(points) < count:
        point = rng.uniform([0 if upward else receiver[0] + 0.3, 0, heights[0]], [length, width, heights[1]])
        blocked = any(point[2] < top + 0.1 and np.linalg.norm(point[:2] - c) < r for c, r, top in discs)
        if not blocked and np.linalg.norm(point - receiver) > 1 and _inside(outline, point[None, :2], 0.25):
            points.append(point)

    turn, shift = _turn(rng.uniform(0, 360)), np.append(rng.uniform(-6, 6, 2), 0)
    return Room(
        size=(length, width, height),
        panels=tuple(replace(panel, corners=panel.corners @ turn.T + shift) for panel in panels),
        receiver=(turn @ receiver + shift).round(MILLIMETRE_DECIMALS),
        rotation=turn @ facing,
        transmitters=(np.array(points) @ turn.T + shift).round(MILLIMETRE_DECIMALS),
    )
