"""Predicted spectra as a `.npz` file, written and read without ever holding all of them."""

import errno
import math
import shutil
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from corf_fast import atomic
from corf_fast.formats import limits
from corf_fast.formats.errors import check_version, damaged
from corf_fast.progress import progress_in_batches
from corf_fast.rendering.geometry import AngularGrid
from corf_fast.scene.spectra import batch_size

VERSION = 1
_MAX_AXIS_BYTES = 8 * limits.MAX_PIXELS + 2**10
_LOCAL_HEADER_BYTES = 30


def write_predictions(
    predict: Callable[[Tensor], tuple[Tensor, Tensor]],
    positions: Tensor,
    grid: AngularGrid,
    path: Path,
    *,
    overwrite: bool,
) -> None:
    """Write `spectra` [Q, H, W], `positions` [Q, 3], `uncertainty` [Q] and the grid as a `.npz` file.

    `predict` gives the spectra [q, H, W] and uncertainties [q] of positions [q, 3].
    """
    shape = (len(positions), *grid.shape)
    uncertainty = torch.empty(len(positions))
    with atomic.new_file(path, overwrite=overwrite) as staged, zipfile.ZipFile(staged, "w") as archive:
        needed, free = 4 * math.prod(shape), shutil.disk_usage(staged.parent).free
        if needed > free:
            raise OSError(errno.ENOSPC, f"needs {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free")
        with archive.open("spectra.npy", "w", force_zip64=True) as stream:
            np.lib.format.write_array_header_1_0(
                stream, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )
            for rows in progress_in_batches(torch.arange(len(positions)), batch_size(grid), "synthesizing"):
                spectra, uncertainty[rows] = predict(positions[rows])
                stream.write(np.ascontiguousarray(spectra.numpy(), dtype="<f4").data.cast("B"))
        for name, values in {
            "positions": positions.numpy(),
            "uncertainty": uncertainty.numpy(),
            "elevation_deg": grid.elevation_deg.numpy(),
            "azimuth_deg": grid.azimuth_deg.numpy(),
            "format_version": np.array(VERSION),
        }.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, values)


def read_prediction(path: Path, row: int) -> tuple[Tensor, AngularGrid]:
    """One spectrum [H, W] of a file from `write_predictions`, and its grid."""
    with damaged(path, "a file from `corf-fast synthesize`"), zipfile.ZipFile(path) as archive:
        check_version(path, "predictions", _small_array(archive, "format_version").item(), VERSION)
        grid = AngularGrid(_small_array(archive, "elevation_deg"), _small_array(archive, "azimuth_deg"))
        with _stored_member(path, archive.getinfo("spectra.npy")) as stream:
            np.lib.format.read_magic(stream)
            shape, transposed, dtype = np.lib.format.read_array_header_1_0(stream)
            if shape[1:] != grid.shape or transposed or dtype != "<f4":
                raise ValueError
            if 0 <= row < shape[0]:
                size = 4 * math.prod(grid.shape)
                stream.seek(row * size, 1)
                return torch.tensor(np.frombuffer(stream.read(size), dtype).reshape(grid.shape)), grid
    raise ValueError(f"{path} holds {shape[0]} spectra, so there is no number {row + 1}")


@contextmanager
def _stored_member(path: Path, member: zipfile.ZipInfo) -> Iterator[BinaryIO]:
    """The file at an uncompressed member's first byte. Seeking through `zipfile` reads all that it passes."""
    with path.open("rb") as file:
        file.seek(member.header_offset + _LOCAL_HEADER_BYTES - 4)
        name_and_extra = struct.unpack("<HH", file.read(4))
        file.seek(sum(name_and_extra), 1)
        yield file


def _small_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    member = archive.getinfo(f"{name}.npy")
    if member.file_size > _MAX_AXIS_BYTES:
        raise ValueError
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
