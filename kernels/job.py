"""What every backend is handed and what it returns.

The backend packages `cpu` and `gpu` each provide these functions. Tensors arrive contiguous and on one
device, outputs are fresh tensors, and no input is written. `reference.py` says what they compute.

    render_forward(job) -> RenderResult
    render_backward(job, result, grad_spectrum, grad_variance, needs) -> RenderGradients
    loss_forward(prediction, target, with_gradient) -> (loss [B], d loss / d prediction [B, H, W] or [0])
    head_forward(anchor_terms, query_terms, weights, bias) -> powers [Q, K]
    head_backward(anchor_terms, query_terms, weights, bias, grad_powers) -> the four gradients
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Lag and covariance sums cancel at nulls, and float64 leaves about 1e-16 of their largest possible value.
# A sum below this share of that value (140 dB down) is rounding error and counts as 0.
NULL_FLOOR = 1e-14
# A range below this share of the peak amplitude is rounding error: the spectrum counts as constant.
FLAT_RANGE = {torch.float32: 1e-6, torch.float64: 1e-13}
# Regular arrays with more elements than this along one side take the path of irregular ones.
MAX_LATTICE_SIDE = 64
# Columns of `RenderResult.state`.
# `torch.compile` caches the state's shape on users' disks, so a new shape needs a new name for the operator.
STATE_SIZE = 4
# On a folded grid and a lattice of so many elements at most, `cpu` adds the columns of `Kept` in `api.hpp`.
_KEPT_ELEMENTS, _KEPT_COLUMNS = 16, 53

Allocator = Callable[[Tensor, Sequence[int]], Tensor]


class RenderJob(NamedTuple):
    """B spectra of C cells, each from K arrivals plus an optional covariance, seen by N elements.

    "Real" is float32 or float64, the same throughout. Any of B, C and K may be 0.
    """

    directions: Tensor
    """[D, K, 3] real, any length. D divides B, and spectrum b uses set `b // (B // D)`."""
    powers: Tensor
    """[B, K] real."""
    variances: Tensor | None
    """[B, K] real, or None for no variance output."""
    covariance: Tensor | None
    """[B, N, N, 2] float64, real and imaginary parts; added to the arrivals' covariance."""
    elements: Tensor
    """[N, 3] float64 element positions in wavelengths."""
    cells: Tensor
    """[3, C] float64 unit directions to scan."""
    gain: Tensor | None
    """[C] float64 element power pattern g, or None for 1."""
    nx: int
    """0 for any geometry. Otherwise element n sits at `p0 + (n % nx) e1 + (n // nx) e2` for two steps e1
    and e2 in any direction, so that the lag form applies. Such a job gives `elements` no gradient."""
    fold: int
    """0, or the length W of the grid's rows when one quadrant gives all four: 4 divides W, and cell j of each
    row has azimuth 360° j / W. On a lattice, e1 then also lies along x and e2 along y."""
    normalize: bool


class RenderResult(NamedTuple):
    spectrum: Tensor
    """[B, C] real."""
    variance: Tensor
    """[B, C] real, or [0] without `variances`."""
    state: Tensor
    """[B, STATE_SIZE or more] float64: whatever the backend keeps for its backward pass."""


class RenderGradients(NamedTuple):
    """Gradients shaped like the first five fields of a job; [0] where one is not needed."""

    directions: Tensor
    powers: Tensor
    variances: Tensor
    covariance: Tensor
    elements: Tensor


def state_size(backend: str, element_count: int, nx: int, fold: int) -> int:
    """The columns of `RenderResult.state`."""
    keeps = backend == "cpu" and fold and nx and element_count <= _KEPT_ELEMENTS
    return STATE_SIZE + (_KEPT_COLUMNS if keeps else 0)


def empty_result(job: RenderJob, backend: str, empty: Allocator = Tensor.new_empty) -> RenderResult:
    """Uninitialised outputs for `job`."""
    powers, cells = job.powers, job.cells
    spectrum = empty(powers, (powers.shape[0], cells.shape[1]))
    variance = empty(powers, (0,) if job.variances is None else spectrum.shape)
    columns = state_size(backend, job.elements.shape[0], job.nx, job.fold)
    return RenderResult(spectrum, variance, cells.new_empty(powers.shape[0], columns))


def empty_gradients(
    job: RenderJob, needs: list[bool], empty: Allocator = Tensor.new_empty
) -> RenderGradients:
    """Uninitialised gradients for those of the job's first five fields that `needs` marks."""
    inputs = (job.directions, job.powers, job.variances, job.covariance, job.elements)
    return RenderGradients(
        *(
            empty(tensor, tensor.shape) if need and tensor is not None else job.powers.new_empty(0)
            for tensor, need in zip(inputs, needs, strict=True)
        )
    )
