"""The seven room categories: their sizes, and how each is furnished."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from corf_fast.training.simulation.floorplan import FloorPlan, Footprint
from corf_fast.training.simulation.room import Slab

_WOOD = Slab("wood", 0.03)
_CHIPBOARD = Slab("chipboard", 0.02)
_METAL = Slab("metal", 0.002)
_GLASS = Slab("glass", 0.008)
# P.2040 has no upholstery; ceiling board is its nearest light, dry material.
_PADDING = Slab("ceiling_board", 0.1)
_DESK_HEIGHT = 0.74


def _storage(plan: FloorPlan, most: int, metal_share: float) -> None:
    """Up to `most` cupboards and shelves along the walls."""
    rng = plan.rng
    for _ in range(rng.integers(1, most + 1)):
        place = plan.by_wall(rng.uniform(0.6, 1.6), rng.uniform(0.35, 0.55))
        plan.box(place, rng.uniform(0.8, 2.1), _METAL if rng.random() < metal_share else _CHIPBOARD)


def _clutter(plan: FloorPlan, most: int) -> None:
    """Up to `most` bins, crates and pedestals."""
    rng = plan.rng
    for _ in range(rng.integers(most + 1)):
        slab = (_METAL, _WOOD, _CHIPBOARD, _PADDING)[rng.integers(4)]
        plan.box(plan.anywhere(*rng.uniform(0.3, 0.6, 2)), rng.uniform(0.35, 1.0), slab)


def _wall_sheet(plan: FloorPlan, width: float, bottom: float, top: float) -> None:
    """A whiteboard, television or mirror: each is a sheet of metal to a radio wave."""
    plan.screen(plan.by_wall(width, 0.04), bottom, top, _METAL)


def _chair(plan: FloorPlan, centre: np.ndarray, back_side: float) -> None:
    if seat := plan.claim(Footprint.around(centre, (0.42, 0.42))):
        plan.board(seat, 0.45, _WOOD)
        plan.screen(Footprint.around(np.add(centre, [0, 0.21 * back_side]), (0.42, 0)), 0.5, 0.9, _WOOD)


def _rows(plan: FloorPlan, extent: tuple[float, float], pitch: np.ndarray) -> Iterator[Footprint]:
    """Places in rows and columns, about one in seven left empty."""
    start = plan.rng.uniform(1.3, 2.0, 2)
    for x in np.arange(start[0], plan.size[0] - 1.1, pitch[0]):
        for y in np.arange(start[1], plan.size[1] - 1.1, pitch[1]):
            if plan.rng.random() < 0.85 and (place := plan.claim(Footprint.around((x, y), extent))):
                yield place


def _conference(plan: FloorPlan) -> None:
    rng = plan.rng
    length, width = rng.uniform(2.8, 4.6), rng.uniform(1.1, 1.6)
    centre = plan.size[:2] / 2 + rng.uniform(-0.5, 0.5, 2)
    table = Footprint.around(centre, (length, width))
    plan.keep_clear(table)
    plan.board(table, _DESK_HEIGHT, _GLASS if rng.random() < 0.25 else _WOOD)
    for side in (-1, 1):
        for x in np.arange(0.4 - length / 2, length / 2 - 0.2, rng.uniform(0.75, 1.0)):
            _chair(plan, np.add(centre, [x, side * (width / 2 + 0.35)]), side)
    _wall_sheet(plan, rng.uniform(1.2, 1.9), 1.0, 2.0)
    _wall_sheet(plan, rng.uniform(1.2, 2.4), 0.9, 2.1)
    _storage(plan, 3, 0.3)
    _clutter(plan, 4)


def _classroom(plan: FloorPlan) -> None:
    rng = plan.rng
    _wall_sheet(plan, rng.uniform(2.4, 4.0), 0.9, 2.1)
    plan.box(plan.by_wall(1.5, 0.75), 0.78, _CHIPBOARD)
    for desk in _rows(plan, (1.3, 0.55), rng.uniform([1.8, 1.3], [2.4, 1.7])):
        plan.board(desk, _DESK_HEIGHT, _CHIPBOARD)
        plan.board(plan.claim(Footprint.around(np.add(desk.centre, [0, 0.52]), (1.2, 0.36))), 0.44, _WOOD)
    _storage(plan, 4, 0.4)
    _clutter(plan, 4)


def _bedroom(plan: FloorPlan) -> None:
    rng = plan.rng
    plan.box(plan.by_wall(rng.uniform(1.0, 1.8), 2.0), rng.uniform(0.45, 0.6), _PADDING)
    plan.box(plan.by_wall(rng.uniform(1.0, 2.0), 0.6), rng.uniform(1.9, 2.3), _CHIPBOARD)
    plan.board(plan.by_wall(1.2, 0.6), _DESK_HEIGHT, _WOOD)
    plan.box(plan.by_wall(0.45, 0.4), 0.55, _WOOD)
    if rng.random() < 0.6:
        _wall_sheet(plan, rng.uniform(0.5, 1.1), 0.8, 1.8)
    _storage(plan, 2, 0.0)
    _clutter(plan, 2)


def _corridor(plan: FloorPlan) -> None:
    rng = plan.rng
    for _ in range(rng.integers(3)):
        plan.box(plan.by_wall(rng.uniform(0.9, 2.4), 0.4), 1.8, _METAL)
    for _ in range(rng.integers(1, 4)):
        plan.board(plan.by_wall(rng.uniform(1.2, 1.8), 0.4), 0.45, _WOOD)
    for _ in range(rng.integers(1, 4)):
        plan.screen(plan.by_wall(rng.uniform(0.8, 1.6), 0.04), 1.1, 2.0, _GLASS)
    _clutter(plan, 3)


def _office(plan: FloorPlan) -> None:
    rng = plan.rng
    for _ in range(rng.integers(3)):
        plan.box(plan.anywhere(0.45, 0.45), plan.size[2] - 0.02, Slab("concrete", 0.2))
    divider_top = rng.uniform(1.1, 1.6)
    for island in _rows(plan, (1.7, 1.5), rng.uniform([2.7, 2.6], [3.6, 3.2])):
        plan.board(island, _DESK_HEIGHT, _CHIPBOARD)
        plan.screen(island, _DESK_HEIGHT + 0.03, divider_top, _PADDING)
        for side in (-1, 1):
            monitor = np.add(island.centre, [rng.uniform(-0.4, 0.4), side * 0.2])
            if rng.random() < 0.7:
                plan.screen(Footprint.around(monitor, (0.55, 0)), 0.85, 1.2, _METAL)
    _storage(plan, 6, 0.5)
    _clutter(plan, 5)


def _laboratory(plan: FloorPlan) -> None:
    rng = plan.rng
    for _ in range(rng.integers(3, 6)):
        find = plan.by_wall if rng.random() < 0.5 else plan.anywhere
        if bench := find(rng.uniform(1.8, 3.0), 0.8):
            plan.box(bench, 0.9, _CHIPBOARD)
            instrument = Footprint.around(bench.centre + rng.uniform(-0.1, 0.1, 2), (0.45, 0.45))
            plan.box(instrument, rng.uniform(1.1, 1.45), _METAL, bottom=0.92)
    for _ in range(rng.integers(1, 3)):
        plan.box(plan.by_wall(rng.uniform(0.6, 1.4), 0.75), rng.uniform(1.8, 2.2), _METAL)
    _storage(plan, 3, 0.5)
    _clutter(plan, 4)


def _lounge(plan: FloorPlan) -> None:
    rng = plan.rng
    plan.box(plan.by_wall(rng.uniform(1.8, 2.6), 0.9), 0.8, _PADDING)
    for _ in range(rng.integers(1, 4)):
        plan.box(plan.anywhere(rng.uniform(0.8, 1.8), 0.85), 0.8, _PADDING)
    plan.board(plan.anywhere(1.1, 0.6), 0.42, _GLASS if rng.random() < 0.5 else _WOOD)
    _wall_sheet(plan, rng.uniform(1.0, 1.6), 0.8, 1.65)
    if rng.random() < 0.5:
        plan.box(plan.by_wall(0.7, 0.7), 1.8, _METAL)
    _storage(plan, 3, 0.0)
    _clutter(plan, 3)


@dataclass(frozen=True)
class Category:
    """A kind of room: length, width and height in metres, and what stands in it."""

    size: tuple[float, float, float]
    furnish: Callable[[FloorPlan], None]


CATEGORIES = {
    "conference": Category((8.0, 6.0, 3.0), _conference),
    "classroom": Category((10.0, 7.0, 3.0), _classroom),
    "bedroom": Category((5.0, 4.0, 2.8), _bedroom),
    "corridor": Category((12.0, 2.2, 3.0), _corridor),
    "office": Category((13.0, 9.0, 3.0), _office),
    "laboratory": Category((7.0, 7.0, 3.0), _laboratory),
    "lounge": Category((6.5, 5.5, 3.2), _lounge),
}
