import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import colormaps
from PIL import Image

from corf_fast.formats.folder.pictures import list_pictures, read_picture, write_picture

LEVELS = np.linspace(0, 255, 6 * 20).round().astype(np.uint8).reshape(6, 20)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "I;16"])
def test_every_way_to_save_grey(tmp_path, mode):
    deep = Image.fromarray(LEVELS.astype(np.uint16) * 257)
    (deep if mode == "I;16" else Image.fromarray(LEVELS).convert(mode)).save(tmp_path / "1.png")
    np.testing.assert_allclose(read_picture(tmp_path / "1.png"), LEVELS / 255, atol=1e-6)


@pytest.mark.parametrize("bits", [8, 16])
def test_writing_loses_half_a_level_at_most(tmp_path, bits):
    spectrum = np.linspace(0, 1, 120, dtype=np.float32).reshape(6, 20) ** 2
    write_picture(tmp_path / "1.png", spectrum, bits)
    assert np.abs(read_picture(tmp_path / "1.png") - spectrum).max() <= 0.51 / (2**bits - 1)


@pytest.mark.parametrize(
    ("picture", "message"),
    [
        (Image.fromarray(colormaps["jet"](LEVELS, bytes=True)), "colour-mapped"),
        (
            Image.fromarray(colormaps["viridis"](LEVELS, bytes=True)).convert("RGB").quantize(),
            "colour-mapped",
        ),
        (Image.fromarray(np.stack([LEVELS] * 2, -1)), "partly transparent"),
        (Image.new("L", (20, 6), 7), "constant"),
        (Image.fromarray(LEVELS.T), "6 wide and 20 high, but"),
    ],
)
def test_pictures_that_are_no_spectra_are_refused_by_name(tmp_path, picture, message):
    picture.save(tmp_path / "00007.png")
    with pytest.raises(ValueError, match=rf"00007\.png is .*{message}"):
        read_picture(tmp_path / "00007.png", LEVELS.shape)


def test_size_is_refused_from_the_header_alone(tmp_path):
    (tmp_path / "1.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + struct.pack(">II", 50_000, 50_000))
    with pytest.raises(ValueError, match="50000 x 50000 cells; the limit"):
        read_picture(tmp_path / "1.png")


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_damage_never_gives_another_picture(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "damaged.png"
    Image.fromarray(LEVELS).save(path, compress_level=data.draw(st.sampled_from([0, 6])))
    content = bytearray(path.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content[:place] if data.draw(st.booleans()) else content)
    try:
        outcome = read_picture(path)
    except ValueError as error:
        outcome = str(error)
    assert "damaged.png" in outcome if isinstance(outcome, str) else np.allclose(outcome, LEVELS / 255)


def test_the_series_is_in_numerical_order_without_strays(tmp_path):
    strays = ".DS_Store", "._00001.png", "a.md", "Thumbs.db", "overview.png", "9 - Copy.png"
    for name in ("10.png", "9.PNG", "00002.png", *strays):
        (tmp_path / name).touch()
    pictures = list_pictures(tmp_path)
    assert [path.name for path in pictures.paths.values()] == ["00002.png", "9.PNG", "10.png"]
    assert pictures.skipped == ["9 - Copy.png", "overview.png"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["1.png", "01.png"], "both have the number 1"),
        (["gt_1.png", "pred_1.png"], "two series"),
        (["1.jpg"], r"no numbered PNG pictures, only files such as 1\.jpg"),
    ],
)
def test_doubtful_series_are_refused(tmp_path, names, message):
    for name in names:
        (tmp_path / name).touch()
    with pytest.raises(ValueError, match=message):
        list_pictures(tmp_path)
