"""Reading and writing the NeRF² layout."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml
from PIL import Image

from corf_fast import AngularGrid, AntennaArray, load_scene
from corf_fast.formats import save_scene
from corf_fast.scene import Scene

DATA = Path(__file__).parent / "data"
ONE_LEVEL = 1 / 255


def assert_holds(scene, lab, rows=slice(None)):
    assert torch.equal(scene.positions, lab.positions[rows])
    torch.testing.assert_close(scene.spectra[:], lab.spectra[rows], atol=ONE_LEVEL, rtol=0)


def drop_splits(folder):
    for path in folder.glob("*_index.txt"):
        path.unlink()


def keep_only_pose(folder):
    path = folder / "gateway_info.yml"
    path.write_text(yaml.safe_dump({"gateway1": yaml.safe_load(path.read_text())["gateway1"]}))


def edit_rows(folder, change):
    header, *rows = (folder / "tx_pos.csv").read_text().splitlines()
    (folder / "tx_pos.csv").write_text("\n".join(change(header, rows)))


def test_a_saved_scene_comes_back(lab, lab_folder):
    scene = load_scene(str(lab_folder))
    assert_holds(scene, lab)
    assert (scene.name, scene.notes, scene.array.frequency) == ("lab", (), 920e6)
    assert (scene.reference.tolist(), scene.test.tolist()) == (list(range(16)), list(range(16, 24)))
    assert torch.equal(scene.grid.directions, lab.grid.directions)
    torch.testing.assert_close(scene.receiver.rotation, lab.receiver.rotation)


def test_plain_readers_of_the_layout_understand_it(lab, lab_folder):
    gateway = yaml.safe_load((lab_folder / "gateway_info.yml").read_text())["gateway1"]
    assert gateway == {"position": [0.4, 0.7, 2.2], "orientation": lab.receiver.quaternion}
    header, *rows = csv.reader((lab_folder / "tx_pos.csv").read_text().splitlines())
    name = (lab_folder / "test_index.txt").read_text().split()[0]
    assert (header, name) == (["x", "y", "z"], "00017")
    assert [float(cell) for cell in rows[int(name) - 1]] == lab.positions[16].tolist()
    with Image.open(lab_folder / "spectrum" / f"{name}.png") as picture:
        assert (picture.mode, picture.size, picture.getextrema()) == ("L", (60, 15), (0, 255))


@pytest.mark.parametrize("rows", [range(16), range(16, 24), [20, 3]])
def test_any_split_survives_saving(lab, tmp_path, rows):
    part = lab.subset(rows)
    save_scene(part, tmp_path / "part", bits=16)
    scene = load_scene(tmp_path / "part")
    assert (scene.reference.tolist(), scene.test.tolist()) == (part.reference.tolist(), part.test.tolist())
    torch.testing.assert_close(scene.spectra[:], part.spectra[:], atol=1e-5, rtol=0)


def test_missing_index_files_mean_all_the_rest(lab_folder):
    (lab_folder / "test_index.txt").unlink()
    assert load_scene(lab_folder).test.tolist() == list(range(16, 24))
    drop_splits(lab_folder)
    assert load_scene(lab_folder).reference.tolist() == list(range(24))


def test_names_as_people_save_them(lab, lab_folder):
    for path in list((lab_folder / "spectrum").iterdir()):
        path.rename(path.with_name(f"{int(path.stem)}.PNG"))
    (lab_folder / "spectrum" / "._1.PNG").write_bytes(b"\0\5\26\7")
    renamed = {"spectrum": "Spectrum", "tx_pos.csv": "TX_POS.txt", "gateway_info.yml": "gateway_info.yaml"}
    for old, new in {**renamed, "train_index.txt": "train_index.txt.txt"}.items():
        (lab_folder / old).rename(lab_folder / new)
    (lab_folder / "train_index.txt.txt").write_text("10\n9\n")
    scene = load_scene(lab_folder)
    assert_holds(scene, lab)
    assert scene.reference.tolist() == [9, 8]


@pytest.mark.parametrize("row_removed", [False, True])
def test_gaps_in_the_numbering(lab, lab_folder, row_removed):
    drop_splits(lab_folder)
    (lab_folder / "spectrum" / "00003.png").unlink()
    if row_removed:
        edit_rows(lab_folder, lambda header, rows: [header, *rows[:2], *rows[3:]])
    scene = load_scene(lab_folder)
    assert_holds(scene, lab, [0, 1, *range(3, 24)])
    assert "paired" in scene.notes[0]


@pytest.mark.parametrize("start", [0, 1])
def test_a_sorted_table_is_paired_by_its_index(lab, lab_folder, start):
    def by_x(header, rows):
        return [
            f"id,{header}",
            *(f"{n},{row}" for row, n in sorted(zip(rows, range(start, 99), strict=False))),
        ]

    edit_rows(lab_folder, by_x)
    assert_holds(load_scene(lab_folder), lab)


FAULTS = {
    r"tx_pos\.csv has 23 positions, but there are 24 pictures": lambda f: edit_rows(f, lambda h, r: r[1:]),
    r"tx_pos\.csv has 25 positions": lambda f: edit_rows(f, lambda h, r: [*r, "1,1,1"]),
    r"tx_pos\.csv, line 3.*at the receiver": lambda f: edit_rows(
        f, lambda h, r: [h, r[0], "0.4,0.7,2.2", *r[2:]]
    ),
    r"has no tx_pos\.csv": lambda f: (f / "tx_pos.csv").unlink(),
    r"has no gateway_info\.yml": lambda f: (f / "gateway_info.yml").unlink(),
    r"has no spectrum/": lambda f: shutil.rmtree(f / "spectrum"),
    r"00001\.png is 61 wide": lambda f: (
        Image.linear_gradient("L").resize((61, 15)).save(f / "spectrum/00001.png")
    ),
    r"00006\.png is constant": lambda f: Image.new("L", (60, 15)).save(f / "spectrum/00006.png"),
    r"test_index\.txt, line 2: there is no picture 99": lambda f: (f / "test_index.txt").write_text("17\n99"),
    r"test_index\.txt, line 1: picture 1 is also in train": lambda f: (f / "test_index.txt").write_text("1"),
    r"train_index\.txt is empty": lambda f: (f / "train_index.txt").write_text(""),
    r"states 2 azimuths, but the pictures are 60 wide": lambda f: (f / "gateway_info.yml").write_text(
        "position: [0, 0, 0]\nlook_at: [1, 0, 0]\ngrid: {azimuth_deg: [0, 1]}"
    ),
    r"gateway_info\.yml: the array has its elements 16 m apart": lambda f: (
        f / "gateway_info.yml"
    ).write_text("position: [0, 0, 0]\nlook_at: [1, 0, 0]\narray: {nx: 4, ny: 4, spacing: 16}"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_found_on_loading(lab_folder, message):
    FAULTS[message](lab_folder)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        load_scene(lab_folder)


def test_a_scene_without_positions(lab, tmp_path):
    save_scene(replace(lab, positions=None, room_size=(6, 5, 3)), tmp_path / "blind")
    scene = load_scene(tmp_path / "blind")
    assert (scene.positions, scene.room_size) == (None, (6, 5, 3))


@pytest.mark.parametrize("frequency", [920e6, 915e6])
@pytest.mark.parametrize("first", [0, 1])
def test_an_unstated_convention_is_found_and_said(lab, tmp_path, frequency, first):
    array, grid = AntennaArray.rectangular(frequency=frequency), AngularGrid(range(first, first + 90))
    made = Scene.from_channels(
        lab.spectra.channels[:3], lab.positions[:3], lab.receiver, array=array, grid=grid
    )
    save_scene(made, tmp_path / "room")
    keep_only_pose(tmp_path / "room")
    scene = load_scene(tmp_path / "room")
    assert scene.array.frequency == frequency
    assert torch.equal(scene.grid.directions, grid.directions)
    assert f"elevations {first}..{first + 89}°, azimuths 0..359° at {frequency / 1e6:g} MHz" in scene.notes[0]


def test_pixels_that_fit_no_convention_are_said_to(lab, tmp_path):
    array = AntennaArray.rectangular(frequency=1800e6)
    made = Scene.from_channels(lab.spectra.channels, lab.positions, lab.receiver, array=array, grid=lab.grid)
    save_scene(made, tmp_path / "room")
    keep_only_pose(tmp_path / "room")
    assert "no known convention fits" in load_scene(tmp_path / "room").notes[0]


def test_the_released_measurements(nerf2_folder):
    scene = load_scene(nerf2_folder)
    assert (len(scene), len(scene.reference), len(scene.test)) == (200, 160, 40)
    assert scene.grid.elevation_deg.tolist() == list(range(90))
    assert scene.array.frequency == 920e6


def test_a_folder_of_format_1_still_opens():
    scene = load_scene(DATA / "folder-1")
    assert scene.positions.tolist() == [[3, 1, 1], [2, 4, 0.5]]
    assert (scene.test.tolist(), len(scene.array), scene.array.frequency) == ([1], 6, 2.4e9)
    torch.testing.assert_close(
        scene.spectra[:], load_scene(DATA / "scene-1.corf").spectra[:], atol=ONE_LEVEL, rtol=0
    )


def test_a_folder_with_files_is_never_replaced(lab, lab_folder):
    with pytest.raises(FileExistsError, match="not an empty folder"):
        save_scene(lab, lab_folder, overwrite=True)


def test_index_files_that_count_from_zero(lab_folder):
    (lab_folder / "train_index.txt").write_text("0\n5\n23\n")
    (lab_folder / "test_index.txt").write_text("1\n2\n")
    scene = load_scene(lab_folder)
    assert (scene.reference.tolist(), scene.test.tolist()) == ([0, 5, 23], [1, 2])
    assert "count from 0" in scene.notes[0]
    (lab_folder / "test_index.txt").write_text("24\n")
    with pytest.raises(ValueError, match="line 1: there is no picture 0"):
        load_scene(lab_folder)
