"""Check a scene against physics, and look for the slips that are common when describing one."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from corf_fast.formats.text.cells import METRES_PER_UNIT
from corf_fast.inspection import conventions
from corf_fast.inspection.conventions import Convention
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene import Pose, Scene
from corf_fast.scene.spectra import ChannelSpectra, batch_size
from corf_fast.scoring.metrics import angle_between, peak_directions

_PEAK_SAMPLE = 512
_MIN_MEASUREMENTS = 5
# A reading is clearly better when it cuts the median angle by both margins, for most of the measurements.
_CLEAR_RATIO, _CLEAR_DEG, _CLEAR_SHARE = 0.67, 5.0, 0.7
_POOR_ANGLE_DEG = 40.0
_NARROW_VIEW_DEG = 10.0
_MIN_EXTENT_M = 0.2
_SAME_FIT_DB, _CLEAR_FIT_DB = 0.5, 4.0
_PLAUSIBLE_RANGE_M = 0.2, 100.0
_REFINED_GRIDS = 4
_FREQUENCY_RATIOS = np.geomspace(0.3, 3.0, 60)


@dataclass(frozen=True)
class Inspection:
    """What `inspect_scene` found.

    Attributes:
        facts: (topic, sentence) pairs.
        doubts: sentences about what looks wrong, each with its remedy.
        rows: the measurements [r] whose peaks were looked at.
        peak_angles: [r], the degrees between each peak and its direct path. None without positions.
    """

    facts: list[tuple[str, str]]
    doubts: list[str]
    rows: Tensor
    peak_angles: Tensor | None


def inspect_scene(scene: Scene) -> Inspection:
    """Check the grid, the frequency, the pose, the phase sign and the length units."""
    splits = f"{len(scene.reference)} reference, {len(scene.validation)} validation, {len(scene.test)} test"
    look = scene.receiver.rotation[:, 2]
    facts = [
        ("scene", f"{scene.name}: {len(scene)} spectra ({splits})"),
        ("array", f"{len(scene.array)} elements at {scene.array.frequency / 1e6:.6g} MHz"),
        ("grid", f"{scene.grid.shape[0]} x {scene.grid.shape[1]}, {conventions.describe_grid(scene.grid)}"),
        ("receiver", f"at {_point(scene.receiver.position)} m, looking along {_point(look)}"),
    ]
    doubts: list[str] = []
    facts.append(("pixel fit", _check_pixels(scene, doubts)))
    rows = conventions.spread_rows(len(scene), _PEAK_SAMPLE)
    if scene.positions is None:
        facts.append(("positions", "none, so pose, phase sign and units cannot be checked"))
        return Inspection(facts, doubts, rows, None)

    extent = " x ".join(f"{side:.3g}" for side in scene.positions.amax(0) - scene.positions.amin(0))
    local = scene.receiver.to_array(scene.positions)
    ranges = local.norm(dim=1)
    facts.append(
        ("positions", f"span {extent} m, {ranges.min():.3g} to {ranges.max():.3g} m from the receiver")
    )
    batches = rows.split(batch_size(scene.grid))
    peaks = torch.cat([peak_directions(scene.spectra[batch], scene.grid) for batch in batches])
    angles = _angles_to(peaks, local[rows], scene.array)
    spread = (
        f"median {angles.median():.1f}°, mean {angles.mean():.1f}°, 90% within {angles.quantile(0.9):.1f}°"
    )
    facts.append(("peaks", f"off the direct path by {spread}"))
    facts.append(("other readings", _check_readings(scene, rows, peaks, angles, doubts)))
    return Inspection(facts, doubts + placement_doubts(scene), rows, angles)


def _point(vector: Tensor) -> str:
    return "(" + ", ".join(f"{round(value, 3) + 0:.10g}" for value in vector.tolist()) + ")"


def _check_pixels(scene: Scene, doubts: list[str]) -> str:
    if isinstance(scene.spectra, ChannelSpectra):
        return "exact: the spectra are rendered from channels"
    if not conventions.can_fit(scene.array, scene.grid.shape):
        return "not checked: this array has too many lag terms for its grid"
    sample = scene.spectra[conventions.spread_rows(len(scene), conventions.SAMPLE_SIZE)]
    stated = conventions.fit_convention(sample, scene.array, scene.grid)
    best = _search_conventions(sample, stated)
    # A higher frequency's terms span more, and so fit any smooth picture a little better: ask for a good fit.
    if best.fit_db > max(stated.fit_db + _CLEAR_FIT_DB, conventions.GOOD_FIT_DB):
        doubts.append(
            f"The pixels fit {best} clearly better ({best.fit_db:.1f} dB against {stated.fit_db:.1f}). State "
            "that in gateway_info.yml. Only spacing times frequency shows, so check the spacing too."
        )
    elif stated.fit_db < conventions.GOOD_FIT_DB:
        doubts.append(
            f"No grid or frequency fits the pixels ({best.fit_db:.1f} dB at best). They may come from "
            "another array, or be power, decibels, MUSIC values or averages rather than Bartlett amplitudes."
        )
    return f"{stated.fit_db:.1f} dB as read; the best found is {best.fit_db:.1f} dB, for {best}"


def _search_conventions(sample: Tensor, stated: Convention) -> Convention:
    """The best of the known grids, either way up, at a third to three times the stated frequency."""
    height, width = stated.grid.shape
    elevations = [e for known in conventions.known_elevations(height) for e in (known, known[::-1])]
    grids = [stated.grid, *(AngularGrid(*a) for a in product(elevations, conventions.known_azimuths(width)))]

    def at(ratio: float, grid: AngularGrid) -> Convention:
        array = AntennaArray(stated.array.positions, stated.array.frequency * ratio)
        return conventions.fit_convention(sample, array, grid)

    def refined(ratio: float, grid: AngularGrid) -> list[Convention]:
        """At the best frequency near this one, rounded to three digits and to four."""
        bounds, hertz = (ratio / 1.06, ratio * 1.06), stated.array.frequency
        found = minimize_scalar(lambda r: -at(r, grid).fit_db, bounds=bounds, options={"xatol": 2e-4})
        return [at(float(f"{hertz * found.x:.{digits}g}") / hertz, grid) for digits in (3, 4)]

    upright = conventions.rank_conventions(sample, [stated.array], grids)[0]
    ratio = max((1.0, *_FREQUENCY_RATIOS), key=lambda r: at(r, upright.grid).fit_db)
    leaders = conventions.rank_conventions(sample, [at(ratio, upright.grid).array], grids)[:_REFINED_GRIDS]
    candidates = [stated, upright, *(found for leader in leaders for found in refined(ratio, leader.grid))]
    best = max(convention.fit_db for convention in candidates)
    return next(convention for convention in candidates if convention.fit_db > best - _SAME_FIT_DB)


def _angles_to(peaks: Tensor, local: Tensor, array: AntennaArray) -> Tensor:
    """Degrees from peaks [r, 3] to points [r, 3], over what the array can tell apart."""
    elements = array.positions.detach()
    _, extents, axes = torch.linalg.svd(elements - elements.mean(0), full_matrices=False)
    seen = axes[extents > 1e-6 * array.wavelength]

    def folded(vectors: Tensor) -> Tensor:
        # A flat array cannot tell front from back, nor a straight one the directions on a cone.
        units = torch.nn.functional.normalize(vectors, dim=1) @ seen.T
        unseen = (1 - units.square().sum(1, keepdim=True)).clamp_min(0).sqrt()
        return torch.cat([units, unseen, torch.zeros_like(vectors)], dim=1)[:, :3]

    return angle_between(folded(peaks), folded(local))


def _other_readings(receiver: Pose, positions: Tensor, peaks: Tensor) -> Iterator[tuple[str, Tensor]]:
    """What else the description may have meant, with the transmitters [r, 3] in the array's frame if so."""
    x, y, z, w = receiver.quaternion
    reordered = Pose.from_quaternion(receiver.position, [y, z, w, x]).rotation
    offsets = positions - receiver.position
    for meaning, rotation in (
        ("the quaternion's order is w, x, y, z", reordered),
        ("the rotation is inverted (world to array)", receiver.rotation.T),
        ("the quaternion's order is w, x, y, z and it is inverted", reordered.T),
    ):
        quaternion = _point(torch.tensor(Pose(receiver.position, rotation).quaternion))
        yield f"{meaning}, so that the orientation should be [{quaternion[1:-1]}]", offsets @ rotation
    local = offsets @ receiver.rotation
    yield (
        "the phases have the other sign (conjugate them, or convert with --sign)",
        local * local.new([-1, -1, 1]),
    )
    yield "the elements are numbered with y fastest, not x", local[:, [1, 0, 2]]
    # Scanning with the wrong spacing or frequency scales every peak's direction cosines alike.
    cosines = torch.nn.functional.normalize(local, dim=1)[:, :2]
    ratio = float(((peaks[:, :2] * cosines).sum(1) / cosines.square().sum(1)).nanmedian())
    if _FREQUENCY_RATIOS[0] < ratio < _FREQUENCY_RATIOS[-1]:
        depth = (1 - (ratio * cosines).square().sum(1, keepdim=True)).clamp_min(0).sqrt()
        meaning = f"spacing times frequency is about {ratio:.2f} times what the spectra were made with"
        yield meaning, torch.cat([ratio * cosines, depth], dim=1)
    extent = float((positions.amax(0) - positions.amin(0)).max())
    for unit, scale in METRES_PER_UNIT.items():
        if unit in ("m", "km"):
            continue
        # Shrunk to a speck, any positions give one fixed direction, which can beat the true ones by luck.
        if extent * scale > _MIN_EXTENT_M:
            yield (
                f"the unit of the transmitters' positions alone is {unit}",
                receiver.to_array(positions * scale),
            )
        moved = (positions - receiver.position * scale) @ receiver.rotation
        yield f"the unit of the receiver's position alone is {unit}", moved


def _check_readings(scene: Scene, rows: Tensor, peaks: Tensor, angles: Tensor, doubts: list[str]) -> str:
    if len(rows) < _MIN_MEASUREMENTS:
        return f"not checked: that takes {_MIN_MEASUREMENTS} measurements"
    stated = float(angles.median())
    better = []
    for meaning, local in _other_readings(scene.receiver, scene.positions_of(rows), peaks):
        if _share_behind(local) > 0.5:
            continue
        other = _angles_to(peaks, local, scene.array)
        median, share = float(other.median()), float((other < angles).double().mean())
        if median < min(stated * _CLEAR_RATIO, stated - _CLEAR_DEG) and share >= _CLEAR_SHARE:
            better.append((median, meaning))
    for median, meaning in sorted(better):
        # Readings far behind the best one merely happen to beat a description that is very wrong.
        if median <= min(better)[0] + _CLEAR_DEG:
            doubts.append(f"The peaks fit clearly better ({median:.1f}° against {stated:.1f}°) if {meaning}.")
    if better:
        return "one fits clearly better; see below"
    if stated > _POOR_ANGLE_DEG:
        doubts.append(
            f"The peaks are far from the direct paths ({stated:.0f}°). Unless those are blocked, check the "
            "pose, the order of the elements, and that each position belongs to its spectrum."
        )
    verdict = "no quaternion order, inverse, phase sign or length unit fits clearly better"
    local = scene.receiver.to_array(scene.positions_of(rows))
    view = float(angle_between(local, local.mean(0, keepdim=True)).quantile(0.9))
    narrow = f", but this is a weak test: 90% of the direct paths lie within {view:.0f}° of one direction"
    return verdict + narrow * (view < _NARROW_VIEW_DEG)


def _share_behind(local: Tensor) -> float:
    return float((local[:, 2] < 0).double().mean())


def placement_doubts(scene: Scene) -> list[str]:
    """What looks wrong from the pose and the positions alone."""
    if scene.positions is None:
        return []
    local, doubts = scene.receiver.to_array(scene.positions), []
    behind = _share_behind(local)
    if behind > 0.5:
        doubts.append(f"{behind:.0%} of the transmitters are behind the array, which looks along its own +z.")
    # Scaling every length alike moves no direction, so only the distances themselves can show it.
    typical = float(local.norm(dim=1).median())
    near, far = _PLAUSIBLE_RANGE_M
    if not near <= typical <= far:
        units = [u for u in ("cm", "mm", "km") if near <= typical * METRES_PER_UNIT[u] <= far / 5]
        remedy = f" If the lengths are in {' or '.join(units)}, state `length_unit` in gateway_info.yml."
        doubts.append(
            f"The transmitters are typically {typical:.4g} m from the receiver.{remedy * bool(units)}"
        )
    return doubts
