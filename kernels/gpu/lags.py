"""The list of lags in which an array's spectra are Fourier series.

    P(u) = Σ_l re_l cos(2π d_l·u) + im_l sin(2π d_l·u)

Of two opposite lags only one is listed, and lag 0 comes first. A lattice lists its distinct differences: 25
for 4x4. Any other array lists each pair of elements, so its terms are the covariance's upper triangle.
A second list follows for the variance: the 85 differences of differences of a 4x4 lattice, or else lag 0
alone, which totals the variances. Each list is padded with weight 0 to whole blocks, so no load needs a mask.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from corf_fast.kernels.gpu.launch import tiles_in
from corf_fast.kernels.gpu.steering import Vectors, load_vectors

LAG_BLOCK = 32


class Lags(NamedTuple):
    """Kernels take these four in this order."""

    size: int
    """The number of elements."""
    nx: int
    """The lattice's width, or 0."""
    power_lags: int
    """Where the variance's list starts."""
    all_lags: int


def list_lags(size: int, nx: int, with_variance: bool) -> Lags:
    if nx:
        ny = size // nx
        power, variance = ((2 * nx - 1) * (2 * ny - 1) + 1) // 2, ((4 * nx - 3) * (4 * ny - 3) + 1) // 2
    else:
        power, variance = size * (size - 1) // 2 + 1, 1
    power, variance = (tiles_in(count, LAG_BLOCK) * LAG_BLOCK for count in (power, variance))
    return Lags(size, nx, power, power + variance * with_variance)


@triton.jit
def lattice_steps(index: tl.tensor, reach: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Lag `index` as i e1 + j e2, where |i| ≤ reach."""
    return (index + reach) % (2 * reach + 1) - reach, (index + reach) // (2 * reach + 1)


@triton.jit
def pair_of(index: tl.tensor, size: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Lag `index` as p_n - p_m. Pairs are listed by their gap n - m modulo `size`, then by m."""
    m = (index + size - 1) % size
    return (m + (index + size - 1) // size) % size, m


@triton.jit
def lag_of(n: tl.tensor, m: tl.tensor, size: tl.tensor, nx: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The index of p_n - p_m, and a sign: 1, -1 where its opposite is the one listed, or 0 for n = m."""
    if nx > 0:
        signed = (n // nx - m // nx) * (2 * nx - 1) + n % nx - m % nx
    else:
        gap = (n - m + size) % size
        listed = (2 * gap < size) | ((2 * gap == size) & (m < n))
        signed = tl.where(listed, (gap - 1) * size + m + 1, (gap + 1 - size) * size - n - 1)
        signed = tl.where(gap == 0, 0, signed)
    return tl.abs(signed), (signed > 0).to(tl.float64) - (signed < 0).to(tl.float64)


@triton.jit
def _multiplicity(step: tl.tensor, side: tl.tensor, fourth: tl.tensor) -> tl.tensor:
    """How many pairs of a line of `side` elements differ by `step`, or with `fourth`, pairs of pairs."""
    near, far = tl.maximum(side - tl.abs(step), 0), tl.maximum(2 * side - tl.abs(step), 0)
    return tl.where(fourth, (far * (far * far - 1) - 4 * near * (near * near - 1)) // 6, near).to(tl.float64)


@triton.jit
def describe_lags(
    elements: tl.tensor, start: tl.tensor, size: tl.tensor, nx: tl.tensor, power_lags: tl.tensor,
    LAGS: tl.constexpr,
) -> tuple[Vectors, tl.tensor]:  # fmt: skip
    """The block of lags from `start`, and how many terms of the sum over elements each stands for."""
    fourth = start >= power_lags
    index = (start - tl.where(fourth, power_lags, 0)).to(tl.int32) + tl.arange(0, LAGS)
    if nx > 0:
        i, j = lattice_steps(index, tl.where(fourth, 2, 1) * (nx - 1))
        weight = _multiplicity(i, nx, fourth) * _multiplicity(j, size // nx, fourth)
        origin = load_vectors(elements, 1, True)
        across = load_vectors(elements + 1 % nx * 3, 1, True)
        up = load_vectors(elements + nx % size * 3, 1, True)
        x = i * (across[0] - origin[0]) + j * (up[0] - origin[0])
        y = i * (across[1] - origin[1]) + j * (up[1] - origin[1])
        z = i * (across[2] - origin[2]) + j * (up[2] - origin[2])
    else:
        n, m = pair_of(index, size)
        listed = index <= tl.where(fourth, 0, size * (size - 1) // 2)
        weight = tl.where(index == 0, size, listed.to(tl.int32)).to(tl.float64)
        head, tail = load_vectors(elements + n * 3, 1, listed), load_vectors(elements + m * 3, 1, listed)
        x, y, z = head[0] - tail[0], head[1] - tail[1], head[2] - tail[2]
    return (x, y, z), tl.where(index == 0, weight, weight * 2)
