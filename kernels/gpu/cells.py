"""What happens in one cell: the gain, the variance of the amplitude, and the chain rule through both."""

import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.launch import only_if
from corf_fast.kernels.gpu.steering import Vectors, load_vectors
from corf_fast.kernels.job import RenderJob


def cell_arguments(job: RenderJob) -> tuple[Tensor, Tensor, int, int]:
    """`cells`, `gains`, `cell_count` and `has_gain`, as kernels take them."""
    return (
        job.cells,
        job.cells if job.gain is None else job.gain,
        job.cells.shape[1],
        int(job.gain is not None),
    )


@triton.jit
def load_cells(
    cells: tl.tensor, gains: tl.tensor, cell_count: tl.tensor, has_gain: tl.tensor, cell: tl.tensor
) -> tuple[Vectors, tl.tensor]:
    """Unit directions [cells] and gains [1, cells] in float64. Both are 0 past the end."""
    inside = cell < cell_count
    gain = tl.where(inside, tl.load(gains + cell, only_if(has_gain != 0, inside), 1.0), 0.0)
    return load_vectors(cells + cell, cell_count, inside), gain[None, :]


@triton.jit
def amplitude_variance(
    spread: tl.tensor, floor: tl.tensor, gain: tl.tensor, amplitude: tl.tensor
) -> tl.tensor:
    """g² Q / (4 S²) for the fourth moment Q = Σ v |aᴴ a_k|⁴, and 0 where S is 0."""
    slope = tl.where(amplitude == 0, 0.0, gain * 0.5 / amplitude)
    return tl.where(spread <= floor, 0.0, spread) * slope * slope


@triton.jit
def power_gradient(
    value: tl.tensor, gradient: tl.tensor, variance_response: tl.tensor, gain: tl.tensor,
    scaling: tl.tuple, at_extremes: tl.tuple,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The gradient of the power before its gain, and the amplitude, in the dtype of the spectrum `value`.

    `gradient` is the spectrum's, and `variance_response` is the variance times its gradient. `scaling` and
    `at_extremes` come from `normalization.py`.
    """
    at_highest = tl.where(value == 1, at_extremes[1].to(value.dtype), 0.0)
    gradient = gradient + tl.where(value == 0, at_extremes[0].to(value.dtype), at_highest)
    amplitude = scaling[0].to(value.dtype) + scaling[1].to(value.dtype) * value
    reciprocal = tl.where(amplitude == 0, 0.0, 1 / amplitude)
    through_both = gradient * scaling[2].to(value.dtype) * 0.5 - variance_response * reciprocal
    return through_both * (gain.to(value.dtype) * reciprocal), amplitude


@triton.jit
def spread_gradient(
    spectrum: tl.tensor, grad_variance: tl.tensor, at: tl.tensor, mask: tl.tensor,
    gain: tl.tensor, scaling: tl.tuple,
) -> tl.tensor:  # fmt: skip
    """The float64 gradient of the fourth moment."""
    amplitude = scaling[0] + scaling[1] * tl.load(spectrum + at, mask, 0.0)
    slope = tl.where(amplitude == 0, 0.0, gain * 0.5 * scaling[2] / amplitude)
    return tl.load(grad_variance + at, mask, 0.0) * slope * slope
