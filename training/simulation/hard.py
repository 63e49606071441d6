"""The hard rooms: each kind adds one of real life's troubles to a room with solid furniture."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation

from corf_fast.rendering.geometry import AntennaArray
from corf_fast.scene import Pose, Scene
from corf_fast.training.corpus import HARD_KINDS, HARD_SPLITS
from corf_fast.training.simulation.cluttered import SHAPES, cluttered_room
from corf_fast.training.simulation.measurement import split_scene, with_noise
from corf_fast.training.simulation.paths import Paths
from corf_fast.training.simulation.room import MILLIMETRE_DECIMALS, Room
from corf_fast.training.simulation.settings import FREQUENCY

_SNR_DB = (12.0, 20.0)
_SPACING_WAVELENGTHS = 0.16 * FREQUENCY / speed_of_light
_PATCH_BACK_LOBE = 0.15  # In amplitude: 16 dB under the boresight.


@dataclass(frozen=True)
class Troubles:
    """What a kind of room has. Errors are standard deviations, but the pose's, which have just that size.

    Attributes:
        roughness: the scattering coefficient. Above zero, edges diffract too.
        patches: whether the elements look forward, as patch antennas do.
        phase_error_deg, gain_error_db: of each element. An infinite phase error is an unknown cable.
        turn_error_deg, shift_error_m: of the receiver's stated pose.
        position_error_m: of each coordinate of each transmitter's stated position.
    """

    pieces: int = 7
    shaped: bool = False
    upward: bool = False
    roughness: float = 0.0
    polarisation: str = "V"
    frequency: float = FREQUENCY
    patches: bool = False
    phase_error_deg: float = 0.0
    gain_error_db: float = 0.0
    turn_error_deg: float = 0.0
    shift_error_m: float = 0.0
    position_error_m: float = 0.0


_ELEMENTS = Troubles(patches=True, phase_error_deg=25, gain_error_db=1.5)
_COMBINED = replace(_ELEMENTS, shaped=True, roughness=0.4, turn_error_deg=4, shift_error_m=0.08)
KINDS = {
    "empty": Troubles(pieces=0),
    "boxes": Troubles(),
    "shapes": Troubles(shaped=True),
    "rough": Troubles(roughness=0.4),
    "horizontal": Troubles(polarisation="H"),
    "elements": _ELEMENTS,
    "pose": Troubles(turn_error_deg=4, shift_error_m=0.08),
    "2.4GHz": Troubles(frequency=2.4e9, position_error_m=0.01 / 3**0.5),
    "5.8GHz": Troubles(frequency=5.8e9, position_error_m=0.005 / 3**0.5),
    "level": Troubles(upward=True, polarisation="H"),
    "combined": _COMBINED,
    "cables": replace(_COMBINED, phase_error_deg=np.inf),
}


@dataclass(frozen=True)
class HardRecipe:
    """One room of the kind `category`, in the subfolder `part`. Variants count on through the splits."""

    part: str
    category: str
    variant: int
    seed: int
    most: int = 240

    @property
    def name(self) -> str:
        return f"{self.category}-{self.variant}"

    @property
    def troubles(self) -> Troubles:
        return KINDS[self.category]

    @property
    def snr_db(self) -> float:
        return round(self.random("snr").uniform(*_SNR_DB), 2)

    @property
    def _place(self) -> int:
        return HARD_KINDS.index(self.category) + self.variant

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of this room's own, which no other room, order or machine affects."""
        return np.random.default_rng([self.seed, zlib.crc32(f"hard {self.name} {purpose}".encode())])

    def room(self) -> Room:
        troubles = self.troubles
        shape = SHAPES[self._place % len(SHAPES)] if troubles.shaped else "box"
        return cluttered_room(shape, troubles.pieces, self.most, self.random("room"), upward=troubles.upward)

    def measured(self, room: Room, traced: list[Paths]) -> Scene:
        """What a flawed receiver records of the paths, and states of itself. Half keep their magnitudes."""
        troubles, rng = self.troubles, self.random("receiver")
        spacing = round(_SPACING_WAVELENGTHS * speed_of_light / troubles.frequency, 4)
        array = AntennaArray.rectangular(4, 4, spacing, troubles.frequency)
        if troubles.patches:
            traced = [replace(p, gains=p.gains * _patch(p.directions @ room.rotation[:, 2])) for p in traced]
        channels = sum(
            paths.spherical_channels(array.positions.numpy() @ room.rotation.T) for paths in traced
        )
        phases = np.radians(min(troubles.phase_error_deg, 1e4)) * rng.standard_normal(len(array))
        gains = 10 ** (rng.normal(0, troubles.gain_error_db, len(array)) / 20) * np.exp(1j * phases)
        channels = with_noise(channels * gains, self.snr_db, self.random("noise"))
        # No receiver shares a clock with the transmitter, so nothing may lean on a snapshot's common phase.
        channels *= np.exp(2j * np.pi * rng.random((len(channels), 1)))

        axis, way = (vector / np.linalg.norm(vector) for vector in rng.standard_normal((2, 3)))
        turn = Rotation.from_rotvec(axis * troubles.turn_error_deg, degrees=True).as_matrix()
        stated = Pose(room.receiver + way * troubles.shift_error_m, turn @ room.rotation)
        positions = rng.normal(room.transmitters, troubles.position_error_m).round(MILLIMETRE_DECIMALS)
        phase_only = self._place % 2 == 0
        return split_scene(
            self.name, channels, positions, stated, array, (5, 1, 4), room.size, phase_only=phase_only
        )


def _patch(cosines: np.ndarray) -> np.ndarray:
    """A patch antenna's amplitude at these cosines of the angle from its boresight."""
    return _PATCH_BACK_LOBE + (1 - _PATCH_BACK_LOBE) * ((1 + cosines) / 2) ** 2


def hard_recipes(seed: int = 0) -> list[HardRecipe]:
    """All hard rooms."""
    splits = [split for split, rooms in HARD_SPLITS.items() for _ in range(rooms)]
    return [HardRecipe(f"hard/{s}", kind, v, seed) for v, s in enumerate(splits) for kind in HARD_KINDS]
