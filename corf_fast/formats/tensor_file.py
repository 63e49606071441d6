"""Versioned safetensors files with a JSON header: the container of every binary format here."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from corf_fast import atomic
from corf_fast.formats import limits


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
    try:
        with safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {})[f"corf-fast {kind}"])
            found, names = header["version"], file.keys()
            if found <= version:
                # Cloning lets go of the file, which safetensors maps into memory.
                return header, {name: file.get_tensor(name).clone() for name in names}
    except (SafetensorError, KeyError, TypeError, ValueError, RecursionError):
        raise ValueError(f"{path} is not a corf-fast {kind}, or is truncated") from None
    raise limits.newer_format(path, kind, found, version)
