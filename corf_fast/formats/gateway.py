"""`gateway_info.yml`: the receiver's pose and, where they are stated, its array, frequency and grid."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from corf_fast.formats import limits
from corf_fast.formats.settings import Setting, read_settings
from corf_fast.formats.text import METRES_PER_UNIT, length_unit, parse_frequency, quoted
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene.pose import Pose

VERSION = 1
_POSE_KEYS = ("orientation", "rotation", "look_at")
_SCENE_KEYS = ("format_version", "dataset_name", "room_size", "length_unit")
_KEYS = (*_SCENE_KEYS, "position", *_POSE_KEYS, "frequency", "array", "grid")
_GRID_KEYS = ("elevation_deg", "azimuth_deg")
_GATEWAY = re.compile(r"(?:gateway|receiver)_?([0-9]{0,9})")


@dataclass(frozen=True)
class Gateway:
    """What the file states, in metres, hertz and degrees. None stands for what it leaves out."""

    name: str | None
    receiver: Pose
    elements: np.ndarray | None
    frequency: float | None
    elevation_deg: np.ndarray | None
    azimuth_deg: np.ndarray | None
    room_size: tuple[float, float, float] | None
    unit: str
    notes: list[str]


@contextmanager
def _blamed_on(setting: Setting) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise setting.error(error) from None


def read_gateway(path: Path) -> Gateway:
    """Read the file. Each key may stand at the top level or under `gateway1`."""
    root = read_settings(path)
    entries = root.entries()
    version = entries.get("format_version")
    if version and version.number() > VERSION:
        raise limits.newer_format(path, "scene folder", version.text(), VERSION)
    notes: list[str] = []
    gateways = sorted((int(m[1] or 0), name) for name in entries if (m := _GATEWAY.fullmatch(name)))
    unknown = root.check_spelling((*_KEYS, *(name for _, name in gateways)))
    if gateways:
        first = entries[gateways[0][1]]
        unknown += first.check_spelling(_KEYS)
        entries |= first.entries()
        if len(gateways) > 1:
            notes.append(f"{path.name} lists {len(gateways)} gateways; the first, {first.name}, is used.")
    if unknown:
        notes.append(f"Passed over unknown keys in {path.name}: {', '.join(map(quoted, unknown[:5]))}.")

    unit = _read_unit(entries.get("length_unit"))
    scale = METRES_PER_UNIT[unit]
    if unit != "m":
        notes.append(f"Lengths are converted from {unit}. Queries and results are in metres.")
    room_size = None
    if "room_size" in entries:
        x, y, z = (entries["room_size"].numbers(3, axes="xyz") * scale).tolist()
        if min(x, y, z) <= 0:
            raise entries["room_size"].error("room_size must be three positive lengths")
        room_size = x, y, z
    return Gateway(
        entries["dataset_name"].text() if "dataset_name" in entries else None,
        _read_pose(path, entries, scale, notes),
        _read_elements(entries["array"]) if "array" in entries else None,
        _read_frequency(entries["frequency"]) if "frequency" in entries else None,
        *_read_grid(entries.get("grid")),
        room_size,
        unit,
        notes,
    )


def _read_unit(setting: Setting | None) -> str:
    if setting is None:
        return "m"
    unit = length_unit(setting.text())
    if unit is None:
        raise setting.error(f"length_unit is {quoted(setting.text())}; use {', '.join(METRES_PER_UNIT)}")
    return unit


def _read_pose(path: Path, entries: dict[str, Setting], scale: float, notes: list[str]) -> Pose:
    if "position" not in entries:
        raise ValueError(f"{path} lacks the receiver's `position: [x, y, z]` under `gateway1`")
    position = entries["position"].numbers(3, axes="xyz") * scale
    stated = [entries[key] for key in _POSE_KEYS if key in entries]
    if len(stated) != 1:
        raise ValueError(
            f"{path} must give exactly one of `orientation` (a quaternion x, y, z, w), "
            f"`rotation` (a 3x3 matrix) and `look_at` (a point) under `gateway1`"
        )
    (setting,) = stated
    if setting.name == "look_at":
        target = setting.numbers(3, axes="xyz") * scale
        with _blamed_on(setting):
            return Pose.looking_at(position, target)
    numbers = setting.numbers(4, 9, axes="xyzw")
    with _blamed_on(setting):
        if len(numbers) == 9:
            return Pose(position, numbers.reshape(3, 3))
        if abs((length := np.hypot.reduce(numbers)) - 1) > 0.05:
            notes.append(f"The quaternion has length {length:.3g} and was scaled to 1; check it for a slip.")
        return Pose.from_quaternion(position, numbers)


def _read_frequency(setting: Setting) -> float:
    text = setting.text()
    with _blamed_on(setting):
        return parse_frequency(text)


def _read_elements(setting: Setting) -> np.ndarray:
    entries = setting.entries()
    if {*entries} == {"elements"}:
        numbers = entries["elements"].numbers()
        if not entries["elements"].has_rows_of(3):
            raise entries["elements"].error("elements must be a list of [x, y, z] in metres")
        with _blamed_on(setting):
            limits.check_elements(len(numbers) // 3, "the array")
        return numbers.reshape(-1, 3)
    if {*entries} != {"nx", "ny", "spacing"}:
        raise setting.error("array must have either nx, ny and spacing, or elements")
    nx, ny = entries["nx"].number(), entries["ny"].number()
    steps = entries["spacing"]
    spacing = tuple(steps.numbers(2)) if steps.has_rows_of(1) else steps.number()
    with _blamed_on(setting):
        if not (nx.is_integer() and ny.is_integer()):
            raise ValueError("nx and ny must be whole numbers")
        limits.check_elements(int(max(abs(nx * ny), abs(nx), abs(ny))), "the array")
        return AntennaArray.rectangular(int(nx), int(ny), spacing).positions.numpy()


def _read_grid(setting: Setting | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    entries = setting.entries() if setting else {}
    for name, entry in entries.items():
        if name not in _GRID_KEYS:
            raise entry.error(f"unknown key {quoted(name)}; grid has {' and '.join(_GRID_KEYS)}")
    elevation, azimuth = (_read_angles(entries[key]) if key in entries else None for key in _GRID_KEYS)
    if elevation is not None and np.abs(elevation).max() > 90:
        raise entries["elevation_deg"].error("elevations must lie within ±90°")
    return elevation, azimuth


def _read_angles(setting: Setting) -> np.ndarray:
    if not setting.is_mapping:
        angles = setting.numbers()
        if not len(angles):
            raise setting.error(f"{setting.name} is empty")
        return angles
    entries = setting.entries()
    if not {"first", "last"} <= {*entries} <= {"first", "last", "step"}:
        raise setting.error(f"{setting.name} must be a list of angles, or have first, last and step")
    first, last = entries["first"].number(), entries["last"].number()
    step = abs(entries["step"].number()) if "step" in entries else 1.0
    steps = abs(last - first) / step if step else np.inf
    if steps >= limits.MAX_PIXELS or abs(steps - round(steps)) > 1e-3:
        raise setting.error(f"{setting.name}: steps of {step:g} do not lead from {first:g} to {last:g}")
    return np.linspace(first, last, round(steps) + 1)


def gateway_text(
    name: str, receiver: Pose, array: AntennaArray, grid: AngularGrid, room_size: tuple[float, ...] | None
) -> str:
    """The file's text. NeRF²'s own tools read `gateway1` and pass over the other keys."""
    content = {
        "format_version": VERSION,
        "dataset_name": name,
        "gateway1": {"position": receiver.position.tolist(), "orientation": receiver.quaternion},
        "frequency": float(array.frequency),
        "array": {"elements": array.positions.tolist()},
        "grid": {key: _angles_entry(getattr(grid, key).numpy()) for key in _GRID_KEYS},
        **({"room_size": list(room_size)} if room_size else {}),
    }
    comment = (
        "# Metres, hertz and degrees. The orientation is a quaternion (x, y, z, w) from array to world.\n"
    )
    return comment + yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=110)


def _angles_entry(angles: np.ndarray) -> Any:
    step = abs(angles[-1] - angles[0]) / max(len(angles) - 1, 1)
    if step and np.array_equal(angles, np.linspace(angles[0], angles[-1], len(angles))):
        return {"first": float(angles[0]), "last": float(angles[-1]), "step": float(step)}
    return angles.tolist()
