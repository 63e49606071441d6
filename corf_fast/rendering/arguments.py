"""Turning what callers pass into tensors, with errors that name the argument."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

TensorLike = Tensor | ArrayLike


def as_tensor(name: str, value: TensorLike, dtype: torch.dtype = torch.float32) -> Tensor:
    """`value` as a tensor. Tensors and NumPy arrays keep their dtype; real Python numbers get `dtype`."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be a dense tensor, not {value.layout}")
        return value
    try:
        # The copy makes read-only, reversed and byte-swapped arrays acceptable to torch.
        array = np.asarray(value)
        tensor = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers ({error})") from None
    if isinstance(value, np.ndarray):
        return tensor
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


def real_tensor(name: str, value: TensorLike) -> Tensor:
    """`value` as a floating-point tensor."""
    tensor = as_tensor(name, value)
    if not tensor.dtype.is_floating_point:
        raise TypeError(f"{name} must have a real floating-point dtype, not {tensor.dtype}")
    return tensor


def complex_tensor(name: str, value: TensorLike) -> Tensor:
    """`value` as a complex tensor."""
    tensor = as_tensor(name, value)
    if not tensor.dtype.is_complex:
        raise TypeError(f"{name} must have a complex dtype, not {tensor.dtype}")
    return tensor


def common_dtype(tensors: dict[str, Tensor], ignoring: str | None = None) -> torch.dtype:
    """float64 if any of the named tensors has double precision, else float32.

    They must share a device, which is all that is asked of the one named by `ignoring`.
    """
    real, device = torch.float32, None
    for key, tensor in tensors.items():
        if key != ignoring and (tensor.dtype is torch.float64 or tensor.dtype is torch.complex128):
            real = torch.float64
        if device is None:
            device = tensor.device
        elif tensor.device != device:
            places = ", ".join(f"{name} on {other.device}" for name, other in tensors.items())
            raise ValueError(f"all tensors must be on one device, but got {places}")
    return real
