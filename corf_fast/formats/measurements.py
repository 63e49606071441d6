"""Make a scene from a lab's raw samples."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from corf_fast.formats import limits
from corf_fast.formats.folder.reader import checked_positions
from corf_fast.formats.pairing import pair_samples
from corf_fast.formats.positions import read_positions
from corf_fast.formats.samples import SIGNS, Samples, read_samples, to_channels
from corf_fast.inspection.conventions import check_spacing
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene import Pose, Scene, as_positions

# In standard errors of the mean gain. Below it the other sign's lead could be chance.
_CLEAR_LEAD = 3.0


def make_scene(
    samples: Any,
    positions: Any,
    receiver: Pose,
    *,
    array: AntennaArray | None = None,
    grid: AngularGrid | None = None,
    kind: str = "auto",
    sign: str = "auto",
    snapshots: int = 1,
    phase_only: bool = True,
    variable: str | None = None,
    room_size: tuple[float, float, float] | None = None,
) -> Scene:
    """Make a scene, all of whose measurements are references, from per-element phases or I/Q.

    Args:
        samples: an array [n, N] or [n, snapshots, N], or a CSV, `.npy`, `.npz` or `.mat` file of one.
        positions: world metres [n, 3], or a file of them. None takes them from the samples' file, or does
            without them if `room_size` is given. Rows with the same position are its snapshots.
        receiver: the array's pose.
        array: its elements, in the order of the samples. The default is 4x4 at 920 MHz.
        kind: "radians", "degrees", "iq" (I0 Q0 I1 Q1 ...), "iq-blocks" (I0 I1 ... Q0 Q1 ...), or "auto",
            which goes by the file's names and values and refuses to guess where they leave doubt.
        sign: "minus" if a path of length d has the phase -2π d/λ, "plus" if +2π d/λ, or "auto" for
            the one that agrees with the direct paths.
        snapshots: how many consecutive rows belong to each position.
        phase_only: discard the elements' magnitudes, as NeRF² and the shipped model's training data do.
        variable: the samples' name in a `.npz` or `.mat` file that holds several candidates.
        room_size: the room's extent along x, y and z in metres.

    What was decided automatically is in the scene's `notes`.
    """
    if not isinstance(receiver, Pose):
        raise TypeError(f"the receiver must be a Pose, not {type(receiver).__name__}")
    if sign not in SIGNS:
        raise ValueError(f"sign must be one of {', '.join(SIGNS)}, not {sign!r}")
    array = AntennaArray.rectangular() if array is None else array
    elements = len(array)
    limits.check_elements(elements, "the array")
    check_spacing(array, "the array")
    path = Path(samples) if isinstance(samples, str | os.PathLike) else None
    if path is not None:
        raw = read_samples(path, elements, variable)
    else:
        raw = Samples(samples.numpy(force=True) if isinstance(samples, torch.Tensor) else np.asarray(samples))
    notes: list[str] = []
    places = _places(positions, raw, receiver, notes)
    try:
        channels = to_channels(raw, elements, kind, None if places is None else len(places), notes)
        channels = _group_consecutive(channels, snapshots)
        if places is not None:
            if snapshots > 1 and len(places) == len(channels) * snapshots:
                places = _one_position_per_group(places, snapshots)
            channels, places = _group_repeats(channels, places, notes)
        channels = _scaled(channels)
    except ValueError as error:
        raise ValueError(f"{path}: {error}" if path else str(error)) from None

    if sign == "auto":
        sign = _choose_sign(channels, places, receiver, array, notes)
    channels = channels.conj() if sign == "plus" else channels
    scene = Scene.from_channels(
        channels[:, 0] if channels.shape[1] == 1 else channels,
        places,
        receiver,
        array=array,
        grid=grid,
        phase_only=phase_only,
        room_size=room_size,
        name=path.stem if path else "scene",
    )
    return replace(scene, notes=tuple(notes))


def _places(positions: Any, samples: Samples, receiver: Pose, notes: list[str]) -> np.ndarray | None:
    if positions is None:
        return None if samples.positions is None else checked_positions(samples.positions, receiver).numpy()
    if not isinstance(positions, str | os.PathLike):
        return as_positions(positions, receiver).numpy(force=True)
    table = read_positions(Path(positions), expected_labels=samples.labels or ())
    places = checked_positions(table, receiver).numpy()
    if (rows := pair_samples(samples.labels, table)) is None:
        return places
    notes.append("Samples are paired with positions by the two files' index columns.")
    return places[rows]


def _group_consecutive(channels: np.ndarray, snapshots: int) -> np.ndarray:
    if snapshots > 1 and channels.shape[1] == snapshots:
        return channels
    if snapshots < 1 or len(channels) % snapshots or (snapshots > 1 and channels.shape[1] > 1):
        raise ValueError(
            f"samples of shape {list(channels.shape)} do not divide into {snapshots} snapshots each"
        )
    return channels.reshape(len(channels) // snapshots, -1, channels.shape[2])


def _one_position_per_group(places: np.ndarray, snapshots: int) -> np.ndarray:
    groups = places.reshape(-1, snapshots, 3)
    moved = np.flatnonzero((groups != groups[:, :1]).any((1, 2)))
    if len(moved):
        raise ValueError(f"the {snapshots} snapshots from row {moved[0] * snapshots + 1} differ in position")
    return groups[:, 0]


def _group_repeats(
    channels: np.ndarray, places: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Gather the rows that share a position, in order of first appearance, padding with zeros."""
    if len(channels) != len(places):
        each, rest = divmod(len(channels), len(places))
        hint = f"; if each has {each} consecutive rows, state {each} snapshots" * (each > 1 and not rest)
        raise ValueError(f"there are {len(channels)} rows of samples but {len(places)} positions{hint}")
    rows_at: dict[tuple[float, ...], list[int]] = {}
    for row, place in enumerate(places.tolist()):
        rows_at.setdefault(tuple(place), []).append(row)
    if len(rows_at) == len(places):
        return channels, places
    most = max(map(len, rows_at.values()))
    if len(rows_at) * most * channels[0].nbytes > limits.MAX_ARRAY_BYTES:
        raise ValueError(f"one position has {most} rows, too many to pad the other {len(rows_at) - 1} to")
    grouped = np.zeros((len(rows_at), most, *channels.shape[1:]), dtype=channels.dtype)
    for group, rows in zip(grouped, rows_at.values(), strict=True):
        group[: len(rows)] = channels[rows]
    notes.append(
        f"Rows with the same position are its snapshots: {len(places)} rows, {len(rows_at)} positions."
    )
    return grouped.reshape(len(rows_at), -1, channels.shape[2]), np.array(list(rows_at))


def _scaled(channels: np.ndarray) -> np.ndarray:
    """Each measurement with a largest magnitude of 1, so that no unit overflows single precision."""
    peaks = np.abs(channels).max((1, 2), keepdims=True)
    if not peaks.all():
        raise ValueError(f"the samples of measurement {peaks.argmin() + 1} are all zero")
    return (channels / peaks).astype(np.complex64)


def _choose_sign(
    channels: np.ndarray, places: np.ndarray | None, receiver: Pose, array: AntennaArray, notes: list[str]
) -> str:
    if places is not None and len(places) > 1:
        directions = torch.nn.functional.normalize(receiver.to_array(torch.from_numpy(places)), dim=1)
        steering = array.steering(directions).numpy(force=True).astype(np.complex64)
        phasors = torch.from_numpy(channels).sgn().numpy()
        minus, plus = (
            np.square(np.abs(np.einsum("nse,ne->ns", phasors, weights))).mean(1)
            for weights in (steering.conj(), steering)
        )
        lead = plus - minus
        if abs(lead.mean()) > _CLEAR_LEAD * lead.std(ddof=1) / np.sqrt(len(lead)):
            sign = "plus" if lead.mean() > 0 else "minus"
            ratio = max(plus.mean(), minus.mean()) / max(min(plus.mean(), minus.mean()), 1e-9)
            notes.append(
                f"Chose the phase sign {sign}: it puts {ratio:.1f} times the power on the direct paths."
            )
            return sign
    notes.append("Assumed the phase sign minus, exp(-j 2π d/λ), unchecked; state it if yours is plus.")
    return "minus"
