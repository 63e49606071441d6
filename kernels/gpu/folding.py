"""The grid's symmetry: one scanned cell gives up to four, whose harmonics differ from its own only in sign.

image          azimuth     signs of the harmonics     for
0                 φ             + + + +               any array and grid
1             φ + 180°          + - - +               a planar array on a folded grid
2             180° - φ          + - + -               a lattice along x and y on a folded grid
3             360° - φ          + + - -               the same
"""

import triton
import triton.language as tl

from corf_fast.kernels.gpu.buffers import Harmonics


@triton.jit
def image_cell(n: tl.tuple, cell: tl.tensor, IMAGE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Where in a spectrum one image of each scanned cell lies, and whether it is a cell of its own."""
    line = cell // n.scanned_width
    column, inside = cell - line * n.scanned_width, cell < n.scanned
    if IMAGE >= 2:  # On a quadrant's edges these repeat the first two.
        inside &= (column > 0) & (column < n.scanned_width - 1)
        column = (n.width // 2 if IMAGE == 2 else n.width) - column
    elif IMAGE == 1:
        column += n.width // 2
    return line * n.width + column, inside


@triton.jit
def to_images(sums: Harmonics) -> Harmonics:
    """From a series' sums over each harmonic to its values in the four images."""
    even, odd = sums[0] + sums[3], sums[1] + sums[2]
    mirrored_even, mirrored_odd = sums[0] - sums[3], sums[1] - sums[2]
    return even + odd, even - odd, mirrored_even - mirrored_odd, mirrored_even + mirrored_odd


@triton.jit
def to_harmonics(images: Harmonics) -> Harmonics:
    """The transpose of `to_images`."""
    even, odd = images[0] + images[1], images[0] - images[1]
    mirrored_even, mirrored_odd = images[2] + images[3], images[3] - images[2]
    return even + mirrored_even, odd + mirrored_odd, odd - mirrored_odd, even - mirrored_even


@triton.jit
def load_gain(
    at: tl.tuple, n: tl.tuple, place: tl.tensor, inside: tl.tensor, REAL: tl.constexpr
) -> tl.tensor:
    gain = tl.full(place.shape, 1, REAL)
    if n.has_gain != 0:
        gain = tl.load(at.gain + place, inside, 0.0).to(REAL)
    return gain
