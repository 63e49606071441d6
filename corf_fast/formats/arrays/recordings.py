"""SigMF recordings, as one complex array [samples, channels]: a pair of files, or a `.sigmf` archive."""

import hashlib
import json
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field
from sigmf import SigMFFile

from corf_fast.formats import limits
from corf_fast.formats.arrays.variables import Index, LazyArray, Variables
from corf_fast.formats.errors import FileError, damaged
from corf_fast.formats.settings import blamed_on
from corf_fast.progress import progress

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_Size = Annotated[int, Field(ge=0, le=limits.MAX_RECORDING_BYTES)]


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}")


class _Global(_Core):
    datatype: str = Field(pattern=r"^[cr]((f32|f64|[iu]32|[iu]16)(_le|_be)?|[iu]8(_le|_be)?)$")
    num_channels: int = Field(default=1, ge=1, le=2 * limits.MAX_ELEMENTS)
    offset: _Size = 0
    trailing_bytes: _Size = 0
    dataset: str | None = None
    sha512: str | None = None


class _Segment(_Core):
    sample_start: _Size = 0
    sample_count: _Size | None = None
    header_bytes: _Size = 0
    frequency: float | None = None


class _Metadata(BaseModel):
    settings: _Global = Field(alias="global")
    captures: list[_Segment] = []
    annotations: list[_Segment] = []


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    metadata, data, start, size = _from_archive(path) if path.suffix.lower() == ".sigmf" else _from_pair(path)
    settings, captures = metadata.settings, metadata.captures or [_Segment()]
    if settings.datatype.startswith("r"):
        raise FileError(f"{path} holds real samples ({settings.datatype}); the elements' phases need I and Q")
    if any(capture.header_bytes for capture in captures[1:]):
        raise FileError(f"{path} has headers between its captures (core:header_bytes), which are not read")
    if settings.sha512 and _checksum(data, start, size) != settings.sha512.lower():
        raise FileError(f"{data} is damaged or truncated: it does not have the checksum in its metadata")
    start, size = start + captures[0].header_bytes, size - captures[0].header_bytes - settings.trailing_bytes
    recording = SigMFFile(
        global_info=settings.model_dump(by_alias=True, include={"datatype", "num_channels"})
    )
    samples, rest = divmod(size, recording.get_sample_size() * settings.num_channels)
    if rest or samples < 1:
        raise FileError(
            f"{data} is truncated, or wrongly described: its {size:,} bytes are no whole number of "
            f"{settings.datatype} samples on {settings.num_channels} channels"
        )
    segments = {
        name: _spans(parts, settings.offset, samples, path)
        for name, parts in (("captures", captures), ("annotations", metadata.annotations))
    }
    with damaged(path, "a SigMF recording"):
        recording.set_data_file(data, skip_checksum=True, offset=start, size_bytes=size)

    def read(index: Index) -> np.ndarray:
        with damaged(data, "a SigMF recording"):
            values = recording.read_samples(index[0].start, index[0].stop - index[0].start)
        return values.reshape(-1, settings.num_channels)[:, index[1]]

    shape = samples, settings.num_channels
    array = LazyArray(shape, np.dtype(np.complex64), read, segments=segments, frequency=captures[0].frequency)
    yield Variables(path, {"": array})


def _checksum(path: Path, start: int, size: int) -> str:
    """The library would take it of an archive as a whole."""
    digest = hashlib.sha512()
    with path.open("rb") as file:
        file.seek(start)
        for done in progress(range(0, size, 2**20), "checking the recording"):
            digest.update(file.read(min(2**20, size - done)))
    return digest.hexdigest()


def _spans(parts: list[_Segment], offset: int, samples: int, path: Path) -> np.ndarray:
    """Starts and stops [parts, 2]. A part without a length lasts until the next."""
    parts = sorted(parts, key=lambda part: part.sample_start)
    starts = [max(part.sample_start - offset, 0) for part in parts]
    ends = zip(starts, parts, [*starts[1:], samples], strict=False)
    spans = np.array([(start, start + (part.sample_count or until - start)) for start, part, until in ends])
    if parts and (starts[-1] >= samples or spans.max() > samples):
        raise FileError(f"{path} is truncated: its metadata describes more than its {samples:,} samples")
    return spans


def _parse(path: Path, text: bytes) -> _Metadata:
    with damaged(path, "SigMF metadata in JSON"):
        try:
            level: list[Any] = [content := json.loads(text)]
        except json.JSONDecodeError as error:
            raise FileError(
                f"{path}, line {error.lineno}: truncated, or not valid JSON: {error.msg}"
            ) from None
        except RecursionError:
            limits.check_entries(path, 0, limits.MAX_NESTING + 1)
    for depth in range(limits.MAX_NESTING + 2):
        limits.check_entries(path, 0, depth if level else 0)
        nested = (
            item.values() if isinstance(item, dict) else item
            for item in level
            if isinstance(item, dict | list)
        )
        level = [inner for items in nested for inner in items]
    with damaged(path), blamed_on("the metadata"):
        return _Metadata.model_validate(content)


def _from_pair(path: Path) -> tuple[_Metadata, Path, int, int]:
    """The metadata, the file of samples, and their first byte and size in it."""
    meta, data = path.with_suffix(_META), path.with_suffix(_DATA)
    limits.check_file(meta, limits.MAX_METADATA_BYTES)
    metadata = _parse(meta, meta.read_bytes())
    if (name := metadata.settings.dataset) and name != data.name:
        data = meta.parent / name
        if Path(name).name != name or data.stem != meta.stem or data.is_symlink():
            raise FileError(
                f"{meta}: core:dataset links to {name!r}, which is not followed; "
                f"put the samples beside it as {meta.stem}{_DATA}"
            )
    limits.check_file(data, limits.MAX_RECORDING_BYTES)
    return metadata, data, 0, data.stat().st_size


def _from_archive(path: Path) -> tuple[_Metadata, Path, int, int]:
    with damaged(path, "an uncompressed SigMF archive"), tarfile.open(path, "r:") as archive:
        members = []
        for member in archive:
            members.append(member)
            limits.check_entries(path, len(members))
        files = [
            m for m in members if m.isreg() and not m.issparse() and not Path(m.name).name.startswith(".")
        ]
        metas, datas = ([m for m in files if m.name.endswith(suffix)] for suffix in (_META, _DATA))
        if len(metas) != 1 or len(datas) != 1:
            raise FileError(f"{path} must hold one {_META} and one {_DATA} file; links are not followed")
        limits.check_unpacked(path, metas[0].size, limits.MAX_METADATA_BYTES)
        with path.open("rb") as file:
            file.seek(metas[0].offset_data)
            return _parse(path, file.read(metas[0].size)), path, datas[0].offset_data, datas[0].size
