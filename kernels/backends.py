"""Choosing the backend for a call, and loading it."""

import functools
import importlib
import importlib.util
import os
import warnings
from types import ModuleType
from typing import Literal

import torch

Backend = Literal["auto", "triton", "cpu", "torch"]

_PACKAGES = {"cpu": "corf_fast.kernels.cpu", "triton": "corf_fast.kernels.gpu"}
_HAS_TRITON = importlib.util.find_spec("triton") is not None


@functools.cache
def load(backend: str) -> ModuleType:
    """The package with the kernels of `cpu` or `triton`."""
    return importlib.import_module(_PACKAGES[backend])


def _why_no_cpu() -> str | None:
    try:
        load("cpu")
    except ImportError as error:
        return (
            f"the C++ kernels are not available ({error}); "
            "install GCC or Clang and reinstall corf-fast to build them"
        )
    return None


_WHY_NO_CPU = _why_no_cpu()
HAS_CPU = _WHY_NO_CPU is None


@functools.cache
def _announce_fallback() -> None:
    warnings.warn(f"corf-fast runs on the slower torch backend: {_WHY_NO_CPU}", RuntimeWarning, stacklevel=2)


def choose(backend: str, device: torch.device) -> str:
    """Resolve `auto` for tensors on `device`. A backend asked for by name is returned or refused."""
    kind = device.type
    if backend == "auto":
        if kind == "cpu":
            if HAS_CPU:
                return "cpu"
            if not torch.compiler.is_compiling():
                _announce_fallback()
        return "triton" if kind == "cuda" and _HAS_TRITON else "torch"
    if backend == "cpu":
        if kind != "cpu":
            raise ValueError(f"backend 'cpu' needs tensors on the CPU, but they are on device {device}")
        if not HAS_CPU:
            raise RuntimeError(f"backend 'cpu' cannot run: {_WHY_NO_CPU}")
    elif backend == "triton":
        if not _HAS_TRITON:
            raise RuntimeError("backend 'triton' cannot run: the triton package is not installed")
        if kind != "cuda" and not (kind == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"):
            raise ValueError(
                f"backend 'triton' needs tensors on a GPU, but they are on device {device} "
                "(TRITON_INTERPRET=1 runs it on CPU tensors, slowly)"
            )
    elif backend != "torch":
        raise ValueError(f"backend must be 'auto', 'triton', 'cpu' or 'torch', not {backend!r}")
    return backend
