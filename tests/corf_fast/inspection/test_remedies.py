"""Draw an array, a furnished room and a slip; convert, inspect, append the first remedy, and convert again.

`CORF_SLIP_DRAWS=400 pytest -s` on this file prints the two rates that the manual states.
"""

import itertools
import json
import math
import os
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from corf_fast import AntennaArray, Pose

DRAWS = int(os.environ.get("CORF_SLIP_DRAWS", 34))
LIGHT = 299_792_458.0
GRIDS = [(4, 4), (4, 4), (4, 2), (3, 3), (2, 2), (8, 2), (6, 6), (4, 1), (8, 1)]


@dataclass(frozen=True)
class Lab:
    """What a user hands to `convert`. `sides` is None for a ring."""

    samples: np.ndarray
    positions: np.ndarray
    elements: np.ndarray
    sides: tuple[int, int] | None
    frequency: float
    receiver: np.ndarray
    rotation: np.ndarray
    look_at: np.ndarray | None
    sign: str


def room_channels(rng, size, antennas, positions, wavelength):
    """A box's images up to two reflections, with seven pieces of furniture that shadow and scatter."""
    halves = rng.uniform([0.2, 0.2, 0.35], [0.7, 0.5, 0.95], (7, 3))
    centres = np.c_[rng.uniform(0.8, size[:2] - 0.8, (7, 2)), halves[:, 2]]
    centre, walls = antennas.mean(0), rng.uniform(0.25, 0.6, 3)

    def wave(sources):
        distances = np.linalg.norm(sources[:, None] - antennas, axis=2)
        return np.exp(-2j * np.pi * distances / wavelength) / distances

    def shadow(sources):
        near, far = np.sort(
            [(centres + s * halves - centre) / (sources - centre)[:, None] for s in (-1, 1)], 0
        )
        return 0.35 ** (near.max(2).clip(min=0) < far.min(2).clip(max=1)).sum(1, keepdims=True)

    channels = 0
    for cell in map(np.array, itertools.product(range(-2, 3), repeat=3)):
        if abs(cell).sum() <= 2:
            images = np.where(cell % 2, (cell + 1) * size - positions, cell * size + positions)
            channels = channels + np.prod((-walls) ** abs(cell)) * shadow(images) * wave(images)
    corners = centres + halves * rng.uniform(-1, 1, (7, 3))
    lit = np.linalg.norm(positions[:, None] - corners, axis=2) + 0.5
    return channels + (0.15 * np.exp(-2j * np.pi * lit / wavelength) / lit) @ wave(corners)


def draw_lab(rng):
    """Sound data, with a real lab's small errors: noise, 8° on each element, and 1° and 2 cm in the pose."""
    frequency, size = rng.choice([0.92e9, 2.4e9, 5.8e9]), rng.uniform([6, 4.5, 2.6], [10, 7, 3.2])
    wavelength, look_at = LIGHT / frequency, None
    if rng.random() < 0.25:
        count, sides = rng.choice([5, 6, 8]), None
        turns = 2 * np.pi * np.arange(count) / count
        elements = np.c_[np.cos(turns), np.sin(turns), 0 * turns] * 0.22 * wavelength / np.sin(np.pi / count)
        receiver = size * rng.uniform([0.35, 0.35, 0.75], [0.65, 0.65, 0.95])
        rotation = Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)).as_matrix()
    else:
        sides = GRIDS[rng.integers(len(GRIDS))]
        elements = AntennaArray.rectangular(*sides, rng.uniform(0.42, 0.5) * wavelength).positions.numpy()
        receiver, target = size * rng.uniform([0.03, 0.1, 0.4], [0.08, 0.9, 0.9]), size * [0.5, 0.5, 0.4]
        rotation, look_at = (
            Pose.looking_at(receiver, target).rotation.numpy(),
            target if rng.random() < 0.4 else None,
        )
    positions = rng.uniform([1.5, 0.3, 0.3], size - 0.3, (rng.choice([20, 32, 64, 100]), 3))
    askew = Rotation.from_rotvec(rng.normal(0, np.radians(0.6), 3)).as_matrix() @ rotation
    antennas = receiver + rng.normal(0, 0.012, 3) + elements @ askew.T
    channels = room_channels(rng, size, antennas, positions, wavelength)
    noise = (
        rng.normal(size=(*channels.shape, 2))
        @ [1, 1j]
        * np.median(abs(channels))
        * 10 ** -rng.uniform(0.75, 1.4)
    )
    samples = (channels + noise) * np.exp(1j * rng.normal(0, np.radians(8), len(elements)))
    if rng.random() < 0.5:  # The transmitter has a clock of its own.
        samples = samples * np.exp(2j * np.pi * rng.random((len(samples), 1)))
    return Lab(
        samples,
        positions,
        elements,
        sides,
        frequency,
        receiver,
        rotation,
        look_at,
        rng.choice(["auto", "minus"]),
    )


def renumbered(lab, rng):
    count = len(lab.elements)
    if lab.sides is None:
        return replace(
            lab,
            samples=np.roll(
                lab.samples[:, ::-1] if rng.random() < 0.7 else lab.samples, rng.integers(1, count), 1
            ),
        )
    grid = np.arange(count).reshape(lab.sides[::-1])
    snake = np.array([row[:: (-1) ** n] for n, row in enumerate(grid)])
    orders = [o.ravel() for o in (grid[::-1], grid[:, ::-1], grid.T, grid[::-1].T, snake)]
    orders = [order for order in orders if (order != grid.ravel()).any()]
    return replace(lab, samples=lab.samples[:, orders[rng.integers(len(orders))]])


def with_quaternion(lab, change):
    quaternion = change(Rotation.from_matrix(lab.rotation).as_quat())
    return replace(lab, rotation=Rotation.from_quat(quaternion).as_matrix(), look_at=None)


def each_element(lab, gains):
    return replace(lab, samples=lab.samples * gains)


SINGLE = {
    "order": renumbered,
    "shuffle": lambda lab, rng: replace(lab, samples=rng.permutation(lab.samples, axis=1)),
    "sign": lambda lab, rng: replace(lab, samples=lab.samples.conj(), sign="minus"),
    "cables": lambda lab, rng: each_element(lab, np.exp(2j * np.pi * rng.random(len(lab.elements)))),
    "feeds": lambda lab, rng: each_element(lab, rng.permutation((-1) ** np.arange(len(lab.elements)))),
    "scalar first": lambda lab, rng: with_quaternion(lab, lambda q: np.roll(q, 1)),
    "inverse": lambda lab, rng: with_quaternion(lab, lambda q: q * [-1, -1, -1, 1]),
    "unit": lambda lab, rng: replace(
        lab, positions=lab.positions / rng.choice([0.3048, 0.0254, 0.01, 0.001])
    ),
    "height": lambda lab, rng: replace(lab, receiver=lab.receiver * [1, 1, 0]),
    "position": lambda lab, rng: replace(lab, receiver=lab.receiver + rng.normal(0, 1.2, 3), look_at=None),
}
PAIRS = [
    "order+sign",
    "cables+sign",
    "order+cables",
    "order+unit",
    "scalar first+sign",
    "inverse+unit",
    "height+sign",
]
SLIPS = [*SINGLE, *PAIRS]


def commas(numbers):
    return ",".join(map(str, np.ravel(numbers)))


def inspected(run_cli, lab, remedy=()):
    np.save("h.npy", lab.samples)
    np.save("p.npy", lab.positions)
    np.save("e.npy", lab.elements)
    aim = "--look-at" if lab.look_at is not None else "--quaternion"
    pose = lab.look_at if lab.look_at is not None else Rotation.from_matrix(lab.rotation).as_quat()
    run_cli(
        *f"convert h.npy --positions p.npy --array e.npy --frequency {lab.frequency}".split(),
        f"--sign={lab.sign}",
        *f"--receiver {commas(lab.receiver)} {aim} {commas(pose)} --out s.corf --overwrite".split(),
        *remedy,
    )
    run_cli("inspect", "s.corf", "--no-picture", "--json", "s.json", "--overwrite")
    with open("s.json") as file:
        return json.load(file)


def test_slips_are_mended_and_sound_data_get_no_remedy(run_cli):
    alarms, harmful, missed = 0, 0, Counter()
    for seed in range(DRAWS):
        rng, slip = np.random.default_rng([1, seed]), SLIPS[seed % len(SLIPS)]
        lab = draw_lab(rng)
        sound = inspected(run_cli, lab)
        alarms += bool(sound["remedies"])
        for part in slip.split("+"):
            lab = SINGLE[part](lab, rng)
        found = inspected(run_cli, lab)
        # Mended is within 3°, or a quarter, of the sound data's error. A slip within that is harmless.
        enough = max(sound["peak_error_deg"] + 3, 1.25 * sound["peak_error_deg"])
        if found["peak_error_deg"] > enough:
            harmful += 1
            mended = inspected(run_cli, lab, found["remedies"][0]["options"]) if found["remedies"] else found
            missed[slip] += mended["peak_error_deg"] > enough
    print(f"\nMended {harmful - missed.total()} of {harmful}; missed {+missed}; alarms {alarms} of {DRAWS}")
    assert harmful > 0.8 * DRAWS
    assert missed.total() <= 0.1 * harmful
    assert alarms <= math.ceil(0.02 * DRAWS)
