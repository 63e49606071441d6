"""The paths of a box of mirrors, by the method of images.

By reciprocity every path is a straight line from the transmitter to a fixed image of the receiver. The box is
upright and turned by a yaw. Its six walls are numbered -x, +x, -y, +y, floor, ceiling; any may be missing.
Antennas are taken to be vertically polarised. The arrays here are small, so NumPy's low overhead wins.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Self

import numpy as np

from corf_fast.adaptation.coherent.reflection import COMPONENTS, COSINES, principal_curves

WALLS = 6
UPRIGHT = 4
GEOMETRY = 1 + WALLS
PARAMETERS = GEOMETRY + WALLS * COMPONENTS
_NO_WALL = WALLS


def phasor(phase: np.ndarray) -> np.ndarray:
    """exp(j phase) as complex64, through NumPy's vectorised sine and cosine, which its exp lacks."""
    phase = phase.astype(np.float32, copy=False)
    return np.stack([np.cos(phase), np.sin(phase)], axis=-1).view(np.complex64)[..., 0]


@dataclass(frozen=True)
class Aperture:
    """The array as the paths meet it.

    Attributes:
        elements: [N, 3] in metres from the receiver, along the world's axes.
        wavenumber: in radians a metre.
        curved: whether wavefronts are spheres across the array, as in life, or flat, as in a ray tracer.
    """

    elements: np.ndarray
    wavenumber: float
    curved: bool


@dataclass(frozen=True)
class Box:
    """Some of a box's six walls.

    Attributes:
        walls: the sorted numbers of those that are there.
        parameters: [..., PARAMETERS]: the yaw in radians, each wall's distance from the receiver in metres,
            and each wall's weights for the principal reflection curves.
    """

    walls: tuple[int, ...]
    parameters: np.ndarray

    @property
    def yaw(self) -> np.ndarray:
        return self.parameters[..., 0]

    @property
    def distances(self) -> np.ndarray:
        return self.parameters[..., 1:GEOMETRY]

    @property
    def materials(self) -> np.ndarray:
        return self.parameters[..., GEOMETRY:].reshape(*self.yaw.shape, WALLS, COMPONENTS)

    @property
    def axes(self) -> np.ndarray:
        """[..., 3, 3]: the columns are the box's axes in the world."""
        cos, sin, zero = np.cos(self.yaw), np.sin(self.yaw), np.zeros_like(self.yaw)
        rows = [cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1]
        return np.stack(rows, axis=-1).reshape(*self.yaw.shape, 3, 3).astype(np.float32)

    @property
    def normals(self) -> np.ndarray:
        """[..., WALLS, 3]: outward, in the world."""
        return self.axes.swapaxes(-1, -2).repeat(2, axis=-2) * np.tile([-1, 1], 3)[:, None]

    @property
    def oriented(self) -> bool:
        """Whether the yaw means anything: a floor and a ceiling have none."""
        return any(wall < UPRIGHT for wall in self.walls)

    def placed(self, wall: int, distance: np.ndarray | float, yaw: np.ndarray | float) -> Self:
        """The box with this wall at this distance. Arrays of distances and yaws make a batch of boxes."""
        parameters = np.tile(self.parameters, (*np.broadcast(distance, yaw).shape, 1))
        parameters[..., 0], parameters[..., 1 + wall] = yaw, distance
        return replace(self, walls=tuple(sorted({*self.walls, wall})), parameters=parameters)

    def without(self, wall: int) -> Self:
        return replace(self, walls=tuple(w for w in self.walls if w != wall))


@dataclass(frozen=True)
class Images:
    """K images of the receiver.

    Attributes:
        bounces: [K, order], the walls that each path meets, padded with a wall that reflects everything.
        counts: [K, WALLS], how often it meets each.
        shifts: [K, 3, WALLS], which turns the walls' distances into the image's place.
        parities: [K, 3], -1 along the axes on which the image is mirrored.
    """

    bounces: np.ndarray
    counts: np.ndarray
    shifts: np.ndarray
    parities: np.ndarray


@cache
def images_of(walls: tuple[int, ...], order: int, through: int | None = None) -> Images:
    """The images of up to `order` bounces, the receiver itself first, or only those via wall `through`."""
    bounces, sides = [], []
    for cell in sorted(product(range(-order, order + 1), repeat=3), key=lambda cell: np.abs(cell).sum()):
        met = [2 * axis + ((n > 0) ^ (i % 2)) for axis, n in enumerate(cell) for i in range(abs(n))]
        if len(met) <= order and set(met) <= set(walls) and (through is None or through in met):
            bounces.append(met + [_NO_WALL] * (order - len(met)))
            sides.append(cell)
    padded, cells = np.array(bounces), np.array(sides)
    counts = (padded[..., None] == np.arange(WALLS)).sum(1)
    shifts = 2 * np.sign(cells)[..., None] * counts[:, None] * np.eye(3).repeat(2, axis=1)
    return Images(padded, counts, shifts.astype(np.float32), (1 - 2 * (cells % 2)).astype(np.float32))


class Paths:
    """The paths from transmitters at `points` [M, 3], in metres from the receiver, through a batch of boxes.

    Attributes:
        gains: complex [..., M, K], on the scale where the direct path's is one over its length.
        steering: complex [..., M, K, N].
    """

    def __init__(self, box: Box, images: Images, points: np.ndarray, aperture: Aperture) -> None:
        self._images, self._wavenumber = images, aperture.wavenumber
        axes = box.axes
        self._points = (points.astype(np.float32) @ axes)[..., None, :]
        places = np.einsum("kaw,...w->...ka", images.shifts, box.distances.astype(np.float32))
        rays = self._points - places[..., None, :, :]
        lengths = np.sqrt(np.einsum("...a,...a->...", rays, rays)).clip(1e-3)
        self._rays = rays / lengths[..., None]

        elements = aperture.elements.astype(np.float32) @ axes
        arrivals = (self._rays * images.parities).reshape(*box.yaw.shape, -1, 3)
        lead = (arrivals @ elements.swapaxes(-1, -2)).reshape(*lengths.shape, -1)
        if aperture.curved:
            reach = np.square(aperture.elements, dtype=np.float32).sum(1)
            lead = lead - (reach - lead**2) / (2 * lengths[..., None])
        self.steering = phasor(aperture.wavenumber * lead)

        self._look_up_bounces()
        # A batch varies the geometry only.
        weights = np.insert(box.materials.reshape(-1, WALLS, COMPONENTS)[0], 0, 1, axis=1)
        curves = np.ones((2, WALLS + 1, COSINES), np.complex64)
        curves[:, :WALLS] = (principal_curves() @ weights.T).swapaxes(1, 2)
        te, tm = curves.reshape(2, -1).take(images.bounces * COSINES + self._bins, axis=1)
        self._reflections = te * self._te_share + tm * self._tm_share
        self.gains = phasor(-aperture.wavenumber * lengths) / lengths
        for bounce in range(images.bounces.shape[1]):
            self.gains *= self._reflections[..., bounce]

    def _look_up_bounces(self) -> None:
        """Each bounce's bin of incidence, and how much of a vertical field is TE and TM to its wall."""
        bounces = self._images.bounces
        along = np.abs(self._rays[..., np.arange(len(bounces))[:, None], bounces // 2 % 3])
        self._bins = (along * (COSINES - 0.01)).astype(np.intp)
        rise, across = self._rays[..., 2:] ** 2, along**2
        oblique = (rise * across / ((1 - rise) * (1 - across) + 1e-6)).clip(max=1)
        upright = bounces < UPRIGHT
        self._te_share = (1 - oblique) * upright
        self._tm_share = np.where(upright, -oblique, np.float32(1))

    @property
    def channels(self) -> np.ndarray:
        """complex [..., M, N]: the sum of the paths."""
        return (self.gains[..., None, :] @ self.steering)[..., 0, :]

    def phase_slopes(self) -> np.ndarray:
        """[..., M, K, GEOMETRY]: how each path's phase moves with the yaw and with each wall's distance."""
        turn = self._rays[..., 0] * self._points[..., 1] - self._rays[..., 1] * self._points[..., 0]
        shift = self._rays.repeat(2, axis=-1) * self._images.shifts.sum(1)
        # The direct path's steering does not turn, and the others' turns far more slowly than their phase.
        return self._wavenumber * np.concatenate([-turn[..., None], shift], axis=-1)

    def jacobian(self) -> np.ndarray:
        """complex [M, PARAMETERS, N]: one box's channels' derivatives, with amplitudes and angles held."""
        te, tm = principal_curves()[..., 1:].take(self._bins, axis=1)
        inverse = 1 / (self._reflections + 1e-6)
        relative = te * (self._te_share * inverse)[..., None] + tm * (self._tm_share * inverse)[..., None]
        owner = (self._images.bounces[:, None] == np.arange(WALLS)[:, None]).astype(np.float32)
        materials = (owner @ relative.view(np.float32)).view(np.complex64).reshape(*self.gains.shape, -1)
        logarithmic = np.concatenate([1j * self.phase_slopes(), materials], axis=-1)
        return logarithmic.swapaxes(1, 2) @ (self.gains[..., None] * self.steering)
