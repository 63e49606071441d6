"""A rectangular floor plan that is furnished piece by piece, without overlaps."""

from dataclasses import dataclass, field

import numpy as np

from corf_fast.training.simulation.room import Panel, Slab, casing, level, upright

_WALL_GAP = 0.04
_ATTEMPTS = 40


@dataclass(frozen=True)
class Footprint:
    """A rectangle on the floor between the corners `low` and `high` [2], in metres."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, centre: tuple[float, float] | np.ndarray, extent: tuple[float, float]) -> "Footprint":
        half = np.array(extent) / 2
        return cls(np.array(centre) - half, np.array(centre) + half)

    @property
    def centre(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def outline(self) -> np.ndarray:
        (x0, y0), (x1, y1) = self.low, self.high
        return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])

    def overlaps(self, other: "Footprint", gap: float) -> bool:
        return bool(np.all((self.low < other.high + gap) & (other.low < self.high + gap)))


@dataclass
class FloorPlan:
    """Furniture between the origin and `size` [3]. A piece that finds no free place is left out."""

    size: np.ndarray
    rng: np.random.Generator
    panels: list[Panel] = field(default_factory=list)
    _taken: list[Footprint] = field(default_factory=list)
    _solids: list[tuple[Footprint, float, float]] = field(default_factory=list)

    def claim(self, place: Footprint) -> Footprint | None:
        """Reserve `place` if it is inside the room and free."""
        inside = np.all(place.low > _WALL_GAP / 2) and np.all(place.high < self.size[:2] - _WALL_GAP / 2)
        if not inside or any(place.overlaps(other, _WALL_GAP) for other in self._taken):
            return None
        self._taken.append(place)
        return place

    def keep_clear(self, place: Footprint) -> None:
        self._taken.append(place)

    def by_wall(self, width: float, depth: float) -> Footprint | None:
        """Reserve a free place with its back to any wall."""
        for _ in range(_ATTEMPTS):
            axis = int(self.rng.integers(2))
            centre = self.rng.uniform(0, self.size[:2])
            inset = depth / 2 + _WALL_GAP
            centre[axis] = self.rng.choice([inset, self.size[axis] - inset])
            if place := self.claim(Footprint.around(centre, (width, depth) if axis else (depth, width))):
                return place
        return None

    def anywhere(self, width: float, depth: float) -> Footprint | None:
        """Reserve a free place, lengthwise or crosswise."""
        for _ in range(_ATTEMPTS):
            extent = (width, depth) if self.rng.random() < 0.5 else (depth, width)
            if place := self.claim(Footprint.around(self.rng.uniform(0, self.size[:2]), extent)):
                return place
        return None

    def box(self, place: Footprint | None, top: float, slab: Slab, bottom: float = 0.0) -> None:
        if place:
            self.panels += casing(place.outline, bottom, top, slab)
            self._solids.append((place, bottom, top))

    def board(self, place: Footprint | None, height: float, slab: Slab) -> None:
        """A table top or a seat. Legs are far thinner than the wavelength, and are left out."""
        if place:
            self.panels.append(level(place.outline, height, slab))
            self._solids.append((place, height, height))

    def screen(self, place: Footprint | None, bottom: float, top: float, slab: Slab) -> None:
        """A vertical sheet along the longer axis of `place`."""
        if place:
            extent = place.high - place.low
            half = np.where(np.arange(2) == extent.argmax(), extent / 2, 0)
            self.panels.append(upright(place.centre - half, place.centre + half, bottom, top, slab))
            self._solids.append((Footprint(place.centre - half, place.centre + half), bottom, top))

    def is_free(self, points: np.ndarray, clearance: float) -> np.ndarray:
        """Whether each of `points` [n, 3] is at least `clearance` metres outside all furniture."""
        free = np.ones(len(points), bool)
        for place, bottom, top in self._solids:
            low, high = np.append(place.low, bottom) - clearance, np.append(place.high, top) + clearance
            free &= ~np.all((points > low) & (points < high), axis=1)
        return free
