"""`make_scene`: whatever form a lab's samples have, the spectra are those of the true channels."""

import zipfile

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from corf_fast.formats.measurements import make_scene
from corf_fast.rendering.geometry import AntennaArray

ELEMENTS = range(16)


@pytest.fixture(scope="module")
def channels(lab):
    return lab.spectra.channels.numpy().astype(complex)


@pytest.fixture(scope="module")
def make(lab):
    def make(samples, positions=lab.positions, **options):
        return make_scene(samples, positions, lab.receiver, grid=lab.grid, **options)

    return make


def assert_is_lab(scene, lab):
    torch.testing.assert_close(scene.spectra[:], lab.spectra[:], atol=1e-3, rtol=0)
    assert torch.equal(scene.positions, lab.positions)


def write_table(path, names, *blocks):
    rows = [names] if names else []
    rows += [
        [cell for part in parts for cell in np.ravel(part).tolist()] for parts in zip(*blocks, strict=True)
    ]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def interleaved(channels):
    return np.stack([channels.real, channels.imag], -1).reshape(*channels.shape[:-1], -1)


FORMS = {
    "complex": ("auto", lambda h: h * 1e-60),
    "radians": ("auto", np.angle),
    "degrees": ("auto", lambda h: np.angle(h, deg=True) % 360),
    "unwrapped": ("radians", lambda h: np.angle(h) + 40 * np.pi),
    "interleaved": ("iq", interleaved),
    "integer counts": ("iq", lambda h: (interleaved(h) * 20_000).round().astype(np.int16)),
    "blocks": ("iq-blocks", lambda h: np.concatenate([h.real, h.imag], -1)),
}


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    form=st.sampled_from(sorted(FORMS)),
    container=st.sampled_from(["memory", ".csv", ".npy", ".npz", ".mat"]),
    conjugated=st.booleans(),
    snapshots=st.integers(1, 3),
)
def test_any_form_in_any_file(lab, channels, make, tmp_path_factory, form, container, conjugated, snapshots):
    kind, encode = FORMS[form]
    burst = channels[:, None] * np.exp(2j * np.arange(snapshots))[:, None]  # Each has its own common phase.
    samples = values = encode(burst.conj() if conjugated else burst)
    if container != "memory":
        samples = tmp_path_factory.getbasetemp() / f"samples{container}"
        {
            ".csv": lambda: write_table(samples, None, values.reshape(24 * snapshots, -1)),
            ".npy": lambda: np.save(samples, values),
            ".npz": lambda: np.savez_compressed(samples, data=values, rate=1e6),
            ".mat": lambda: savemat(samples, {"data": values.T, "operator": "B"}),
        }[container]()
    scene = make(samples, kind=kind, snapshots=snapshots if container == ".csv" else 1)
    assert_is_lab(scene, lab)
    assert f"Chose the phase sign {'plus' if conjugated else 'minus'}" in scene.notes[-1]


def test_headers_say_which_column_is_which(lab, channels, make, tmp_path):
    order, xyz, path = sorted(ELEMENTS, key=str), lab.positions.numpy(), tmp_path / "log.csv"
    names = ["time", *"xyz", *(f"ant{n} (deg)" for n in order), *(f"rssi{n}" for n in ELEMENTS)]
    write_table(path, names, np.arange(24) / 7, xyz, np.angle(channels[:, order], deg=True), abs(channels))
    assert_is_lab(make(path, None), lab)

    names = [*(f"Q{n}" for n in ELEMENTS), *(f"I{n}" for n in ELEMENTS)]
    assert_is_lab(make(write_table(path, names, channels.imag, channels.real)), lab)
    assert_is_lab(make(write_table(path, range(1, 17), np.angle(channels))), lab)
    assert_is_lab(make(write_table(path, [*"xyz", *ELEMENTS], xyz, np.angle(channels)), None), lab)


def test_variables_are_found_by_name_and_shape(lab, channels, make, tmp_path):
    savemat(tmp_path / "a.mat", {"I": channels.real, "Q": channels.imag, "txPos": lab.positions.numpy()})
    assert_is_lab(make(tmp_path / "a.mat", None), lab)
    np.savez(tmp_path / "b.npz", raw=channels[::-1], calibrated=channels)
    assert_is_lab(make(tmp_path / "b.npz", variable="calibrated"), lab)
    with pytest.raises(ValueError, match=r"b\.npz holds raw \[24, 16\], calibrated.*name the variable"):
        make(tmp_path / "b.npz")


def test_rows_at_one_position_are_its_snapshots(lab, channels, make):
    rows = [*range(24), 5, 5, 9]
    assert_is_lab(make(channels[rows], lab.positions[rows]), lab)


def test_two_files_are_paired_by_their_index_columns(lab, channels, make, tmp_path):
    rows, shuffled = np.arange(24).repeat(2), np.random.default_rng(0).permutation(24)
    samples = write_table(tmp_path / "s.csv", ["id", *(f"h{n}" for n in ELEMENTS)], rows + 1, channels[rows])
    positions = write_table(tmp_path / "p.csv", ["id", *"xyz"], shuffled + 1, lab.positions.numpy()[shuffled])
    assert_is_lab(make(samples, positions), lab)
    write_table(positions, ["id", *"xyz"], shuffled, lab.positions.numpy()[shuffled])
    with pytest.raises(ValueError, match=r"p\.csv: its index column is out of order"):
        make(samples, positions)


def test_snapshots_average_in_power(lab, channels, make):
    pair = make(np.stack([channels, channels[::-1]], 1) * [[1], [2]], sign="minus", phase_only=False)
    steering = lab.array.steering(lab.grid.directions).numpy().conj()
    amplitude = np.hypot(abs(steering @ channels[0]), 2 * abs(steering @ channels[-1]))
    expected = (amplitude - amplitude.min()) / np.ptp(amplitude)
    np.testing.assert_allclose(pair.spectra[0].numpy(), expected, atol=1e-4)


def test_without_positions_the_sign_is_assumed_aloud(channels, make):
    scene = make(channels, None, room_size=(6, 5, 3))
    assert scene.positions is None
    assert "Assumed the phase sign minus" in scene.notes[-1]
    with pytest.raises(ValueError, match="needs the room's size"):
        make(channels, None)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda h: h[1:], {}, "23 rows of samples but 24 positions"),
        (lambda h: h.repeat(3, 0), {}, "state 3 snapshots"),
        (lambda h: h[:, :15], {}, r"shape \[24, 15\]"),
        (lambda h: np.where(np.arange(24)[:, None] == 4, np.nan, h), {}, "row 5 of the samples is NaN"),
        (lambda h: h * (np.arange(24)[:, None] != 2), {}, "measurement 3 are all zero"),
        (interleaved, {}, "look like I and Q; state their order"),
        (lambda h: np.angle(h) * 10, {}, "may be radians or degrees"),
        (abs, {"kind": "volts"}, "kind must be one of"),
        (np.copy, {"kind": "degrees"}, "complex, so they cannot be phases"),
        (np.copy, {"array": AntennaArray.rectangular(spacing=160)}, "give its lengths in metres"),
    ],
)
def test_doubt_is_refused(channels, make, change, options, message):
    with pytest.raises(ValueError, match=message):
        make(change(channels), **options)


def test_broken_array_files_are_refused_by_name(channels, make, tmp_path):
    np.save(tmp_path / "pickled.npy", np.array([{}], dtype=object))
    np.savez(tmp_path / "pickled.npz", data=np.array([{}], dtype=object))
    np.save(tmp_path / "cut.npy", channels)
    savemat(tmp_path / "cut.mat", {"data": channels})
    for name in ("cut.npy", "cut.mat"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:1000])
    (tmp_path / "hdf5.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("a.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)}
        )
    for name, message in {
        "pickled.npy": "not a .npy file of numbers",
        "pickled.npz": "no array of numbers",
        "cut.npy": "truncated",
        "cut.mat": "truncated",
        "hdf5.mat": "-v7",
        "huge.npz": "the limit is 1024 MiB",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            make(tmp_path / name)
