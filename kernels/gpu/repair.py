"""Where float32 is not enough. The float32 scan leaves notes, and the float64 kernels read their verdict.

For each run of a spectrum's cells the notes hold its least and greatest amplitude, and the bound on the power's
rounding error. The bound is infinite for a run that comes too close to it, as happens near a null.
"""

import triton
import triton.language as tl

from corf_fast.kernels.gpu.buffers import RUNS, region

INFINITY = tl.constexpr(float("inf"))
# A cell is trusted if its power is this many times the error bound. The gradient goes with 1 / sqrt(power),
# and is then right to 1e-3 in that cell. The variance is a quotient of two series, and has a tolerance of 1e-4.
_MARGIN, _VARIANCE_MARGIN = tl.constexpr(500), tl.constexpr(5000)
# Traces that keep every product in float32's range, in both passes. The spread's range is the square of the
# second.
_RANGE, _VARIANCE_RANGE = tl.constexpr(1e24), tl.constexpr(1e15)
# A whole spectrum is redone if its amplitudes' error may be this share of their range: the tolerance for values.
_TOLERANCE = tl.constexpr(1e-4)
# With a range under this share of the peak, even rounding the amplitudes to float32 comes close to that.
_FLAT = tl.constexpr(1e-2)


@triton.jit
def least_trusted(n: tl.tuple, level: tl.tensor, noise: tl.tensor, SPREAD: tl.constexpr) -> tl.tensor:
    """The smallest value of a float32 series that needs no repair, given its first number and error bound."""
    limit = tl.where(n.has_variance != 0, _VARIANCE_RANGE, _RANGE)
    limit = limit * limit if SPREAD else limit
    trusted = noise * tl.where(n.has_variance != 0, _VARIANCE_MARGIN, _MARGIN)
    return tl.where((level < limit) & (level > 1 / limit), trusted, float("nan"))


@triton.jit
def notes_at(at: tl.tuple, n: tl.tuple, row: tl.tensor) -> tl.tensor:
    """Pointers to a row's notes [8, runs] in float32. The backward pass keeps its own there."""
    return region(at, n.notes_at, tl.float32) + row * n.runs * 8


@triton.jit
def repairs_at(at: tl.tuple, n: tl.tuple, row: tl.tensor) -> tl.tensor:
    """Pointers to the row's summary (low, high, whether it was repaired, offset) and each run's (low, high)."""
    return region(at, n.repairs_at, at.spectrum.dtype.element_ty) + row * (n.runs * 2 + 4)


@triton.jit
def verdict(at: tl.tuple, n: tl.tuple, row: tl.tensor, live: tl.tensor) -> tuple[tl.tensor, ...]:
    """For rows [rows, 1]: which runs to redo [rows, RUNS], the runs' extremes, and an offset [rows, 1].

    The repair stores amplitudes less that offset, which is 0 unless the spectrum is nearly flat.
    """
    run = tl.arange(0, RUNS)[None, :]
    pointers, mask = notes_at(at, n, row) + run, live & (run < n.runs)
    lows, highs = tl.load(pointers, mask, INFINITY), tl.load(pointers + n.runs, mask, 0.0)
    noises = tl.load(pointers + 2 * n.runs, mask, INFINITY)
    low, high, noise = tl.min(lows, 1)[:, None], tl.max(highs, 1)[:, None], tl.min(noises, 1)[:, None]
    extent = high - tl.where(n.normalize != 0, low, 0.0)
    flat = (extent < high * _FLAT) & (low <= high)
    whole = flat | ~(noise < high * extent * _TOLERANCE)
    return mask & (whole | (noises == INFINITY)), lows, highs, tl.where(flat, low, 0.0)
