"""Dividing work among programs, and launching them.

A kernel has one binary for each dtype. No size, flag or alignment is specialised on and nothing is
autotuned, so a new shape never compiles, and the tests can build every binary that a GPU will run.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl

# The interpreter runs programs one by one and pays for each operation, not each number, so it gets few
# programs with large tiles.
WIDE_TILES: bool = triton.knobs.runtime.interpret
# Enough to keep about 16 on every multiprocessor of a large GPU.
TARGET_PROGRAMS = 2048
# ROCm counts the threads of a launch in 32 bits, and a program has up to 512.
MAX_PROGRAMS = 1 << 22


class Kernel:
    """A Triton kernel on a 1-D grid. Its first parameter is the number of the launch's first program."""

    def __init__(self, function: Callable[..., None], warps: int) -> None:
        parameters = inspect.signature(function).parameters
        runtime = [name for name, parameter in parameters.items() if parameter.annotation is not tl.constexpr]
        self.function = triton.jit(function, do_not_specialize=runtime)
        self.warps = warps

    @property
    def options(self) -> dict[str, int]:
        """For the compiler. Unless it is told that every register is free, ptxas spills to fit more warps."""
        options = {"num_warps": self.warps, "num_stages": 1, "enable_fp_fusion": True}
        return options if torch.version.hip else options | {"maxnreg": 255}

    def __call__(self, programs: int, *args: Any, **tiles: int) -> None:
        """Run on the current stream of the device that holds `args[0]`."""
        device = args[0].device
        # NumPy, which runs the interpreter, warns of the infinities that masked lanes compute.
        with torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore"):
            for first in range(0, programs, MAX_PROGRAMS):
                self.function[(min(programs - first, MAX_PROGRAMS),)](first, *args, **tiles, **self.options)


def kernel(warps: int) -> Callable[[Callable[..., None]], Kernel]:
    """Decorate a function as a `Kernel` whose programs have this many warps."""
    return lambda function: Kernel(function, warps)


def tiles_in(extent: int, size: int) -> int:
    return -(-extent // size)


def tile(on_gpu: int, extent: int, widest: int) -> int:
    """One side of a tile: `on_gpu`, or in the interpreter what covers `extent`, up to `widest`."""
    return min(max(on_gpu, 1 << (extent - 1).bit_length()), widest) if WIDE_TILES else on_gpu


class Split(NamedTuple):
    """An axis cut into `parts` runs of `span` items, one for each program."""

    parts: int
    span: int


def split(extent: int, size: int, programs: int, most: int = TARGET_PROGRAMS) -> Split:
    """Cut `extent` into at most `most` runs of whole tiles, so that `programs` times as many fill a GPU."""
    wanted = 1 if WIDE_TILES else min(max(TARGET_PROGRAMS // max(programs, 1), 1), most)
    span = size * max(tiles_in(extent, size * wanted), 1)
    return Split(tiles_in(extent, span), span)


@triton.jit
def program_index(first: tl.tensor, inner: tl.tensor, middle: tl.tensor) -> tuple[tl.tensor, ...]:
    """This program's place in a grid [any, middle, inner], in 64 bits like every offset derived from it."""
    program = first + tl.program_id(0).to(tl.int64)
    return program // inner // middle, program // inner % middle, program % inner


@triton.jit
def only_if(condition: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """`mask & condition` for a scalar condition, which the interpreter would broadcast as an integer."""
    return tl.where(condition, mask, False)
