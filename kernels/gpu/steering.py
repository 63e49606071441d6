"""Directions, phasors and their products: what every kernel of the renderer computes in registers.

A `Vectors` is the x, y and z of a block of points. Positions and lags are in wavelengths.
"""

import math
from typing import TypeAlias

import triton
import triton.language as tl

Vectors: TypeAlias = tl.tuple

TURN = tl.constexpr(2 * math.pi)
# Taylor series of sin(πr/2) / r and cos(πr/2) in r². For |r| ≤ 1/2, 5 terms reach float32's precision
# and 9 reach float64's.
_SINE = tl.constexpr(
    tuple((-1) ** n * (math.pi / 2) ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(9))
)
_COSINE = tl.constexpr(tuple((-1) ** n * (math.pi / 2) ** (2 * n) / math.factorial(2 * n) for n in range(9)))


@triton.jit
def phasors(offsets: Vectors, units: Vectors) -> tuple[tl.tensor, tl.tensor]:
    """cos and sin of 2π d·u: offsets d [L] and directions u [P] -> [L, P] in their dtype.

    A phase in turns is reduced exactly by rounding, so this needs none of a library sine's slow path.
    """
    quarters = (offsets[0] * 4)[:, None] * units[0][None, :]
    quarters += (offsets[1] * 4)[:, None] * units[1][None, :]
    quarters += (offsets[2] * 4)[:, None] * units[2][None, :]
    nearest = tl.floor(quarters + 0.5)
    rest = quarters - nearest
    square = rest * rest
    TERMS: tl.constexpr = 9 if rest.dtype == tl.float64 else 5
    sine = square * _SINE[TERMS - 1] + _SINE[TERMS - 2]
    cosine = square * _COSINE[TERMS - 1] + _COSINE[TERMS - 2]
    for n in tl.static_range(3, TERMS + 1):
        sine = sine * square + _SINE[TERMS - n]
        cosine = cosine * square + _COSINE[TERMS - n]
    sine *= rest

    quadrant = nearest.to(tl.int32)
    odd, opposite = (quadrant & 1) != 0, (quadrant & 2) != 0
    cosine, sine = tl.where(odd, -sine, cosine), tl.where(odd, cosine, sine)
    return tl.where(opposite, -cosine, cosine), tl.where(opposite, -sine, sine)


@triton.jit
def dot(left: tl.tensor, right: tl.tensor, total: tl.tensor) -> tl.tensor:
    """total + left @ right at the full precision of their dtype. Triton's default is TF32."""
    return tl.dot(left, right, total, input_precision="ieee", out_dtype=total.dtype)


@triton.jit
def load_vectors(pointers: tl.tensor, stride: tl.tensor, mask: tl.tensor) -> Vectors:
    """Points whose coordinates lie `stride` apart, and 0 outside `mask`."""
    return (
        tl.load(pointers, mask, 0.0),
        tl.load(pointers + stride, mask, 0.0),
        tl.load(pointers + stride + stride, mask, 0.0),
    )


@triton.jit
def cast_vectors(vectors: Vectors, DTYPE: tl.constexpr) -> Vectors:
    return vectors[0].to(DTYPE), vectors[1].to(DTYPE), vectors[2].to(DTYPE)


@triton.jit
def load_arrivals(directions: tl.tensor, arrival: tl.tensor, mask: tl.tensor) -> tuple[Vectors, tl.tensor]:
    """Rows `arrival` of `directions` as float64 unit vectors, and 1 / length. Both are 0 for padding."""
    x, y, z = cast_vectors(load_vectors(directions + arrival * 3, 1, mask), tl.float64)
    squared = x * x + y * y + z * z
    shrink = tl.where(squared == 0, 0.0, 1 / tl.sqrt(squared))
    return (x * shrink, y * shrink, z * shrink), shrink


@triton.jit
def store_direction_gradient(
    pointers: tl.tensor, mask: tl.tensor, slope: Vectors, units: Vectors, shrink: tl.tensor
) -> None:
    """Store the gradient of directions of any length, given that of their unit vectors over 2π."""
    along = slope[0] * units[0] + slope[1] * units[1] + slope[2] * units[2]
    for axis in tl.static_range(3):
        tl.store(pointers + axis, (slope[axis] - along * units[axis]) * shrink * TURN, mask)


@triton.jit
def channel_factor(units: Vectors, channel: tl.tensor) -> tl.tensor:
    """1, u_x, u_y or u_z for channel 0 to 3. The last three give a sum's derivatives by its lags."""
    return tl.where(
        channel < 2, tl.where(channel == 0, 1.0, units[0]), tl.where(channel == 2, units[1], units[2])
    )
