"""What may have gone wrong between the elements and the file: their order, the sign, and the cables."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from corf_fast.conversion.channels import phasors
from corf_fast.conversion.direct_paths import fit_cables
from corf_fast.conversion.orders import known_orders
from corf_fast.inspection.evidence import SLIP, Placement, Survey, Wiring
from corf_fast.rendering.geometry import AntennaArray

# Phase errors that leave more of a beam's power than this, under about 30° rms, are an ordinary array's.
_HARMLESS_GAIN = 0.77
_MAX_SHUFFLED = 64
_MAX_NAMED = 8


def known_wirings(array: AntennaArray, sign_stated: bool) -> list[Wiring]:
    """Every known order with either sign. The first is the stated wiring."""
    wirings = []
    for order in known_orders(array):
        wiring = Wiring(
            order.columns,
            False,
            None,
            (order.meaning,) if order.slips else (),
            SLIP * order.slips,
            order.name,
        )
        meaning, cost = (
            (*wiring.meaning, "the phases have the other sign"),
            wiring.cost + SLIP / (2 - sign_stated),
        )
        wirings += [wiring, replace(wiring, conjugated=True, meaning=meaning, cost=cost)]
    return wirings


def cabled_wirings(
    survey: Survey, wirings: list[Wiring], placement: Placement, curved: bool
) -> Iterator[Wiring]:
    """These wirings with a fitted phase for each cable, and with those phases rounded to 0° and 180°."""
    snapshots = np.stack([wiring(survey.snapshots) for wiring in wirings])
    for wiring, gains in zip(wirings, fit_cables(snapshots, survey.beams(placement, curved)), strict=True):
        if abs(gains.mean()) ** 2 < _HARMLESS_GAIN:
            meaning = (*wiring.meaning, "each element has a fixed phase of its own, as from its cable")
            yield replace(
                wiring, gains=gains, meaning=meaning, cost=wiring.cost + SLIP + 1.5 * survey.freedom
            )
        signs = np.where((gains * np.exp(-0.5j * np.angle(np.square(gains).sum()))).real < 0, -1, 1)
        signs = (signs if signs.sum() > 0 or (signs.sum() == 0 and signs[0] > 0) else -signs).astype(
            np.complex64
        )
        if len(inverted := wiring.columns[signs.real < 0]):
            meaning = (*wiring.meaning, f"the feeds are inverted (180°) on {_listed(inverted)}")
            yield replace(
                wiring, gains=signs, meaning=meaning, cost=wiring.cost + SLIP + 0.5 * survey.freedom
            )


def shuffled_wiring(survey: Survey, wiring: Wiring, placement: Placement) -> Iterator[Wiring]:
    """The order, of all there are, that puts the most power on the direct paths, unless it is the stated one.

    With each measurement's common phase known, that is an assignment problem. The phases in turn follow from
    the order, so the two alternate. Each start supposes that the first column is another of the elements.
    """
    samples, weights = wiring(survey.snapshots[:, 0]), survey.beams(placement)
    count = samples.shape[1]
    starts = [
        samples[:, 0] * weights[:, element] for element in range(count if count <= _MAX_SHUFFLED else 0)
    ]
    best, columns = 0.0, wiring.columns
    for received in [(samples * weights).sum(1), *map(phasors, starts)]:
        for _ in range(3):
            order = linear_sum_assignment(
                (weights.T @ (samples * received.conj()[:, None])).real, maximize=True
            )[1]
            received = (samples[:, order] * weights).sum(1)
        if (power := float(np.linalg.norm(received))) > best:
            best, columns = power, order
    if len(moved := np.flatnonzero(columns != wiring.columns)):
        meaning = (
            *wiring.meaning,
            f"{_listed(moved)} are {'swapped' if len(moved) == 2 else 'in another order'}",
        )
        cost = wiring.cost + SLIP + 1.5 * min(len(moved), survey.freedom)
        yield replace(wiring, columns=columns, meaning=meaning, cost=cost)


def _listed(elements: np.ndarray) -> str:
    if len(elements) > _MAX_NAMED:
        return f"{len(elements)} of the elements"
    return f"element{'s' * (len(elements) > 1)} {', '.join(map(str, sorted(elements)))}"
