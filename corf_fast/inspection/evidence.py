"""How strongly a sample of the measurements speaks for one description of the receiver.

A snapshot is taken as its direct path plus scattered power from anywhere. With a share ρ in the direct path,
a beam along that path collects the share q with the likelihood (1 - ρ) / (1 - ρ q)^N, relative to no direct
path at all: the complex angular central Gaussian. Evidence is its logarithm, in nats, at the best ρ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from corf_fast.conversion.direct_paths import beams, shares

# What one slip costs in nats: it is taken to be about 50 times less likely than its absence.
SLIP = 4.0

_DIRECT_SHARES = np.array([0.3, 0.6, 0.8, 0.9, 0.95, 0.99], np.float32)
_BLOCKED = 0.1  # The share of the positions that may have no direct path.
# A room's echoes come from a few directions, and from the same ones for many positions. So elements and
# measurements are not independent, and count only up to these numbers.
_INDEPENDENT_ELEMENTS, _INDEPENDENT_ROWS = 6, 24
# For the same reason a needless slip gains evidence in proportion, however many measurements there are. On
# sound simulated rooms a freely fitted pose, which costs 11 to 13 nats, gained up to 30%.
_DISCOUNT_PER_NAT = 0.04


def merit(evidence: Any, cost: Any) -> Any:
    """What is left of a description's evidence once its slips are paid for. Both are in nats."""
    return np.maximum(evidence, 0) * np.exp(-_DISCOUNT_PER_NAT * cost) - cost


@dataclass(frozen=True)
class Wiring:
    """How the channels become the elements': conjugated or not, reordered, and then freed of `gains`.

    Attributes:
        columns: [N], each element's present place.
        gains: unit complex [N].
        meaning: the slips, as clauses for a user.
        cost: how unlikely they are, in nats.
        name: of the order, for `--element-order`.
    """

    columns: np.ndarray
    conjugated: bool = False
    gains: np.ndarray | None = None
    meaning: tuple[str, ...] = ()
    cost: float = 0.0
    name: str | None = None

    def __call__(self, channels: np.ndarray) -> np.ndarray:
        wired = (channels.conj() if self.conjugated else channels)[..., self.columns]
        return wired if self.gains is None else wired * self.gains.conj()


@dataclass(frozen=True)
class Placement:
    """Where the array stands among the transmitters.

    Attributes:
        position, rotation: [3] and [3, 3], or [c, 1, 3] and [c, 3, 3] for c placements at once.
        scale: the factor on the transmitters' positions.
        stretch: the factor on the elements' positions, or [c, 1, 1] of them.
        aimed: whether the rotation follows from the position and the point that the array looks at.
    """

    position: np.ndarray
    rotation: np.ndarray
    scale: float = 1.0
    stretch: float | np.ndarray = 1.0
    aimed: bool = False
    meaning: tuple[str, ...] = ()
    cost: float = 0.0

    def local(self, positions: np.ndarray) -> np.ndarray:
        """The transmitters [n, 3] in the array's frame, [..., n, 3]."""
        return (positions * self.scale - self.position) @ self.rotation


@dataclass(frozen=True)
class Survey:
    """Measurements to weigh descriptions on: `unit_snapshots` [n, K, N], with all lengths in metres."""

    snapshots: np.ndarray
    positions: np.ndarray
    elements: np.ndarray
    wavelength: float

    @property
    def freedom(self) -> int:
        """How many elements count as independent."""
        return min(len(self.elements), _INDEPENDENT_ELEMENTS)

    def beams(self, placement: Placement, curved: bool = False) -> np.ndarray:
        """The weights [..., n, N] along the direct paths."""
        elements = self.elements * placement.stretch / self.wavelength
        return beams(elements, placement.local(self.positions) / self.wavelength, curved)

    def evidence(self, found: np.ndarray) -> np.ndarray:
        """In nats [...], from the shares [..., n] of the power that the direct paths' beams collect."""
        # Chance gives N elements a share of 1/N. Shift it to what it gives the independent ones.
        found = 1 - (1 - found) * (1 - 1 / self.freedom) / (1 - 1 / max(len(self.elements), 2))
        ratios = (1 - _DIRECT_SHARES) / (1 - _DIRECT_SHARES * found.clip(max=1)[..., None]) ** self.freedom
        each = np.log(_BLOCKED + (1 - _BLOCKED) * ratios).mean(-2).max(-1)
        return each * min(found.shape[-1], _INDEPENDENT_ROWS)

    def weigh(self, wiring: Wiring, placement: Placement) -> float:
        """The evidence for one description. Real wavefronts are spheres, and many simulated ones planes."""
        weights = np.stack([self.beams(placement, curved) for curved in (False, True)])
        return float(self.evidence(shares(wiring(self.snapshots), weights)).max())

    def keeps_step(self, wiring: Wiring, placement: Placement) -> bool:
        """Whether the direct paths' phases follow their lengths from one position to the next.

        Only this tells the other sign from the elements in reverse, which give the same pictures. It takes a
        transmitter and a receiver that share a clock.
        """
        lengths = np.linalg.norm(placement.local(self.positions), axis=1) / self.wavelength
        received = (wiring(self.snapshots[:, 0]) * self.beams(placement)).sum(1)
        phasors = np.exp(1j * (np.angle(received) + 2 * np.pi * lengths))
        # Rayleigh's test: random phases pass it once in e^5 = 150 times.
        return bool(abs(phasors.sum()) ** 2 / len(phasors) > 5)
