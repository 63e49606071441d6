"""What a scene remembers of how it was made from raw samples."""

from typing import Literal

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
