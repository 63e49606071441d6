"""The columns of `RenderResult.state`, which the kernels of one render pass on to each other."""

import triton.language as tl

from corf_fast.kernels.job import STATE_SIZE

COLUMNS = tl.constexpr(STATE_SIZE)
# Amplitude = LOW + EXTENT * spectrum. They are 0 and 1 without normalisation, and EXTENT is 0 if flat.
# Until it is normalised, a nearly flat float32 spectrum is stored as its difference from LOW.
LOW = tl.constexpr(0)
EXTENT = tl.constexpr(1)
# Float32 is good enough for cells whose power, before the gain, is above this. NaN marks a bad input.
TRUSTED = tl.constexpr(2)
# A fourth moment up to this is rounding error.
SPREAD_FLOOR = tl.constexpr(3)
