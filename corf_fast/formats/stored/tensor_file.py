"""Versioned safetensors files with a JSON header: the container of every binary format here."""

import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from corf_fast import atomic
from corf_fast.formats import limits
from corf_fast.formats.errors import check_version, damaged


def write_tensors(
    path: atomic.PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
    *,
    overwrite: bool,
) -> None:
    """Write a file of this kind, such as "checkpoint", whole or not at all."""
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    metadata = {f"corf-fast {kind}": json.dumps({"version": version, **header})}
    atomic.write_bytes(path, save(copies, metadata), overwrite=overwrite)


def read_tensors(path: atomic.PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and tensors of a file of this kind, whose `header["version"]` is `version` or older."""
    limits.check_file(Path(path), limits.MAX_ARRAY_BYTES)
    with damaged(path, f"a corf-fast {kind}"), _utf8_name(Path(path)) as name, safe_open(name, "pt") as file:
        header, names = json.loads(file.metadata()[f"corf-fast {kind}"]), file.keys()
        check_version(path, kind, header["version"], version)
        # Cloning lets go of the file, which safetensors maps into memory.
        return header, {name: file.get_tensor(name).clone() for name in names}


@contextmanager
def _utf8_name(path: Path) -> Iterator[Path]:
    """safetensors opens only names that are valid UTF-8, so a file with any other is reached by a link."""
    if str(path).encode(errors="replace").decode() == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder) / "tensors").symlink_to(path.absolute())
        yield link
