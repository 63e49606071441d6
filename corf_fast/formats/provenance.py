"""What a scene remembers of how it was made from raw samples."""

from typing import Literal, Self

import numpy as np
from pydantic.dataclasses import dataclass

from corf_fast.formats.settings import CountOrZero, Number, Settings


@dataclass(frozen=True)
class Provenance(Settings):
    """The choices that were applied to the samples. `inspect` words its remedies as changes to them.

    Attributes:
        sign_stated: whether the user gave the sign, rather than leaving it to be found.
        element_order: for each element, its column of the samples. Empty if they were in order.
        cable_phases_deg: what was taken off each column of the samples, before anything else.
        position_unit: the unit that the transmitters' positions were read in.
        look_at: the world point from which the rotation was derived, if it was.
    """

    sign: Literal["minus", "plus"] = "minus"
    sign_stated: bool = False
    element_order: tuple[CountOrZero, ...] = ()
    cable_phases_deg: tuple[Number, ...] = ()
    position_unit: Literal["m", "cm", "mm", "km", "in", "ft"] = "m"
    look_at: tuple[Number, Number, Number] | None = None

    def check_elements(self, elements: int) -> None:
        """Refuse an order or phases that do not suit an array of this many elements."""
        if self.element_order and sorted(self.element_order) != list(range(elements)):
            raise ValueError(f"the element order must list each of the columns 0 to {elements - 1} once")
        if len(self.cable_phases_deg) not in (0, elements):
            raise ValueError(f"there are {len(self.cable_phases_deg)} cable phases for {elements} elements")

    def with_gains_removed(self, gains: np.ndarray) -> Self:
        """With cable phases, in tenths of a degree, that also take phasors [N] off the elements."""
        phases = np.array(self.cable_phases_deg or np.zeros(len(gains)))
        columns = list(self.element_order or range(len(gains)))
        phases[columns] += np.angle(gains.conj() if self.sign == "plus" else gains, deg=True)
        wrapped = 180 - (180 - (phases - phases[0]).round(1)) % 360
        return self.updated({"cable_phases_deg": wrapped.round(1).tolist()})
