"""Spectra saved as grey PNG pictures, and the folder of numbered files that holds them."""

import re
import struct
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from corf_fast.formats import limits
from corf_fast.formats.errors import damaged

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_NUMBERED = re.compile(r"(.*?)([0-9]{1,18})([^0-9]*)\.png", re.IGNORECASE)


@dataclass(frozen=True)
class Pictures:
    """The numbered pictures of a folder.

    Attributes:
        paths: by number, in rising order.
        prefix: what stands before the number in every name.
        skipped: the names of PNG files that are not of the series.
    """

    paths: dict[int, Path]
    prefix: str
    skipped: list[str]


def list_pictures(folder: Path) -> Pictures:
    """Find the series of numbered PNG files. Hidden files and other file types are passed over."""
    names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    series: dict[tuple[str, str], list[tuple[int, str]]] = defaultdict(list)
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            series[match[1].lower(), match[3].lower()].append((int(match[2]), name))
    if not series:
        example = f", only files such as {names[0]}" if names else ""
        raise ValueError(f"{folder} holds no numbered PNG pictures{example}")
    (pattern, members), *others = sorted(series.items(), key=lambda item: -len(item[1]))
    if others and len(others[0][1]) == len(members):
        raise ValueError(f"{folder} holds two series of pictures, {members[0][1]} and {others[0][1][0][1]}")
    paths: dict[int, Path] = {}
    for number, name in sorted(members):
        if number in paths:
            raise ValueError(f"{folder}: {paths[number].name} and {name} both have the number {number}")
        paths[number] = folder / name
    kept = {name for _, name in members}
    return Pictures(paths, pattern[0], [n for n in names if n.lower().endswith(".png") and n not in kept])


def number_of(path: Path) -> int:
    """The number in the name of a picture that `list_pictures` found."""
    return int(_NUMBERED.findall(path.name)[0][1])


def read_picture(path: Path, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A grey picture as a min-max normalised float32 [H, W], which must have `shape` if that is given."""
    levels = read_levels(path, shape)
    shifted = (levels - levels.min()).astype(np.float32)
    return shifted / shifted.max()


def read_levels(path: Path, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A picture's grey levels [H, W], as stored, once it has passed every check."""
    limits.check_file(path, limits.MAX_IMAGE_BYTES)
    with path.open("rb") as file:
        with damaged(path, "a PNG picture"):
            width, height = struct.unpack(">8xII", file.read(24).removeprefix(_SIGNATURE))
        limits.check_pixels(height, width, path)
        if shape is not None and (height, width) != shape:
            raise ValueError(
                f"{path} is {width} wide and {height} high, but the scene's pictures are "
                f"{shape[1]} wide and {shape[0]} high"
            )
        with damaged(path, "a PNG picture"):
            Image.open(file, formats=["PNG"]).verify()  # Decoding alone skips the pixels' checksums.
            with Image.open(file, formats=["PNG"]) as image:
                pixels = np.asarray(image.convert("RGBA") if image.mode in ("P", "1") else image)
    grey = _grey(path, pixels) if pixels.ndim == 3 else pixels
    if (low := grey.min()) == grey.max():
        raise ValueError(f"{path} is constant (every pixel is {low}), so it is not a spectrum")
    return grey


def write_picture(path: Path, spectrum: np.ndarray, bits: int) -> None:
    """Save a spectrum [H, W] in 0..1 as a grey PNG of 8 or 16 bits."""
    levels = np.rint(spectrum.clip(0, 1) * (2**bits - 1)).astype(np.uint8 if bits == 8 else np.uint16)
    Image.fromarray(levels).save(path, format="PNG", compress_level=1)


def _grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    if pixels.shape[2] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() != alpha.max():
            raise ValueError(f"{path} is partly transparent; save the spectrum alone, as a grey picture")
    grey = pixels[..., pixels.shape[2] // 2]
    # One level of difference is rounding in a colour-space conversion.
    if any(np.abs(pixels[..., band].astype(np.int16) - grey).max() > 1 for band in (0, -1)):
        raise ValueError(
            f"{path} is a colour-mapped picture (such as jet or viridis), whose colours are not amplitudes; "
            "save the spectrum in grey"
        )
    return grey
