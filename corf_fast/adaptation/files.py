"""What the files of adapted fields and of calibrations have in common."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from corf_fast.atomic import PathLike
from corf_fast.formats import limits
from corf_fast.formats.stored.tensor_file import read_tensors
from corf_fast.rendering.geometry import AntennaArray


def read_finite(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """`read_tensors`, refusing numbers that no fit gives."""
    header, tensors = read_tensors(path, kind, version)
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{path} is damaged: {name} holds NaN or infinity")
    return header, tensors


def array_tensors(array: AntennaArray) -> dict[str, Tensor]:
    if array.pattern is not None:
        raise ValueError("an array's element pattern is a Python function, which a file cannot hold")
    frequency = torch.tensor(array.frequency, dtype=torch.float64)
    return {"array.positions": array.positions, "array.frequency": frequency}


def read_array(tensors: Mapping[str, Tensor]) -> AntennaArray:
    limits.check_elements(len(tensors["array.positions"]), "the array")
    return AntennaArray(tensors["array.positions"], float(tensors["array.frequency"]))
