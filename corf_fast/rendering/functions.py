"""Spatial spectra from arrivals, covariances and snapshots.

Every function takes these keywords:

    array      an `AntennaArray`; by default 4x4 at 0.16 m and 920 MHz.
    grid       an `AngularGrid`, by default 1..90° by 0..359°; or directions [C, 3], such as a beam codebook,
               which make the result [..., C].
    normalize  min-max normalise each spectrum, and divide its variance by the squared range.
    backend    "auto" (Triton on a GPU, C++ on the CPU), "triton", "cpu" or "torch".

Leading dimensions broadcast. Results are float64 if an input has double precision, else float32. A power or
variance that is NaN, infinite or negative makes its spectrum NaN, and no other.
"""

from typing import Any

import torch
from torch import Tensor

from corf_fast.kernels import Backend, RenderJob, render_job
from corf_fast.rendering.arguments import TensorLike, common_dtype, complex_tensor, real_tensor
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.rendering.scan import DEFAULT_ARRAY, element_order, prepare

Grid = AngularGrid | TensorLike | None


def render(
    directions: TensorLike,
    powers: TensorLike,
    *,
    array: AntennaArray | None = None,
    grid: Grid = None,
    normalize: bool = True,
    backend: Backend = "auto",
) -> Tensor:
    """The Bartlett spectrum sqrt(g Σ m_k |a(u)ᴴ a_k|²) of K arrivals that add in power.

    Args:
        directions: [..., K, 3] toward the sources, in the array's frame, of any length. Length 0 marks
            padding and needs power 0.
        powers: [..., K] linear powers m, in any unit.

    Returns:
        Amplitudes [..., H, W].
    """
    return render_job(_job(directions, powers, None, None, array, grid, normalize), backend)[0]


def render_with_variance(
    directions: TensorLike,
    powers: TensorLike,
    variances: TensorLike,
    *,
    array: AntennaArray | None = None,
    grid: Grid = None,
    normalize: bool = True,
    backend: Backend = "auto",
) -> tuple[Tensor, Tensor]:
    """`render`, and the variance g² Σ v_k |a(u)ᴴ a_k|⁴ / (4 S²) that uncertain powers give the spectrum S.

    Args:
        directions: [..., K, 3], as for `render`.
        powers: [..., K] mean powers m.
        variances: [..., K] variances v of the powers, in their unit squared.

    Returns:
        Amplitudes [..., H, W] and their variances [..., H, W], which are 0 where S is 0.
    """
    job = _job(directions, powers, real_tensor("variances", variances), None, array, grid, normalize)
    spectrum, variance = render_job(job, backend)
    assert variance is not None
    return spectrum, variance


def render_covariance(
    covariance: TensorLike,
    *,
    array: AntennaArray | None = None,
    grid: Grid = None,
    normalize: bool = True,
    backend: Backend = "auto",
) -> Tensor:
    """The Bartlett spectrum sqrt(g a(u)ᴴ R a(u)): complex [..., N, N] -> amplitudes [..., H, W].

    Only the Hermitian part of R counts. Cells where an indefinite R gives negative power are 0.
    """
    array = _array(array)
    matrix = _measurement("covariance", covariance, array, 2)
    scan = prepare(array, grid, matrix.device)
    return render_job(RenderJob(None, None, None, matrix, None, False, bool(normalize), scan), backend)[0]


def render_snapshot(
    channel: TensorLike,
    phase_only: bool = True,
    *,
    array: AntennaArray | None = None,
    grid: Grid = None,
    normalize: bool = True,
    backend: Backend = "auto",
) -> Tensor:
    """The spectrum |a(u)ᴴ x| / N of one snapshot: a measurement, or a field that adds paths with phase.

    The element pattern g is not applied, since a channel already contains it.

    Args:
        channel: complex [..., N], with the sign exp(-j 2π d/λ) for a path of length d.
        phase_only: discard the elements' magnitudes, as the paper and NeRF² do. A 0 stays 0.

    Returns:
        Amplitudes [..., H, W].
    """
    array = _array(array)
    snapshot = _measurement("channel", channel, array, 1)
    scan = prepare(array, grid, snapshot.device, with_pattern=False)
    job = RenderJob(None, None, None, None, snapshot, bool(phase_only), bool(normalize), scan)
    return render_job(job, backend)[0]


def render_mixture(
    directions: TensorLike,
    powers: TensorLike,
    variances: TensorLike | None = None,
    covariance: TensorLike | None = None,
    *,
    array: AntennaArray | None = None,
    grid: Grid = None,
    normalize: bool = True,
    backend: Backend = "auto",
) -> tuple[Tensor, Tensor | None]:
    """Internal: `render_with_variance` with a certain `covariance` [..., N, N] added to the arrivals' own.

    It lets anchors that many queries share meet each query's own direct path in one kernel.
    """
    return render_job(_job(directions, powers, variances, covariance, array, grid, normalize), backend)


def _job(
    directions: Any,
    powers: Any,
    variances: Any,
    covariance: Any,
    array: AntennaArray | None,
    grid: Grid,
    normalize: bool,
) -> RenderJob:
    array = _array(array)
    if covariance is not None:
        covariance = _measurement("covariance", covariance, array, 2)
    if not _conform(directions, powers, variances, covariance):
        directions, powers, variances, covariance = _converted(directions, powers, variances, covariance)
    scan = prepare(array, grid, powers.device)
    return RenderJob(directions, powers, variances, covariance, None, False, bool(normalize), scan)


def _conform(directions: Any, powers: Any, variances: Any, covariance: Tensor | None) -> bool:
    """Whether a job can take these as they are. Finding out what is amiss takes a third of a render."""
    if not (isinstance(directions, Tensor) and isinstance(powers, Tensor)):
        return False
    shape, real, device = powers.shape, powers.dtype, powers.device
    return (
        real is directions.dtype is torch.float32
        and powers.layout is directions.layout is torch.strided
        and directions.device == device
        and len(shape) > 0
        and directions.shape in ((shape[-1], 3), (*shape, 3))
        and (variances is None or (_conform(directions, variances, None, None) and variances.shape == shape))
        and (covariance is None or (covariance.shape[:-2] == shape[:-1] and covariance.device == device))
    )


def _converted(
    directions: TensorLike, powers: TensorLike, variances: TensorLike | None, covariance: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """The same as tensors of one precision and one batch, with each distinct set of directions once."""
    named = {"directions": real_tensor("directions", directions), "powers": real_tensor("powers", powers)}
    vectors = named["directions"]
    shape = vectors.shape
    if len(shape) < 2 or shape[-1] != 3:
        raise ValueError(f"directions must have shape [..., K, 3], not {list(shape)}")
    if variances is not None:
        named["variances"] = real_tensor("variances", variances)
    count, leading = shape[-2], {"directions": shape[:-2]}
    for name in ("powers", "variances"):
        if name in named:
            given = named[name].shape
            if not given or given[-1] != count:
                raise ValueError(
                    f"{name} must have shape [..., {count}] to match directions {list(shape)}, "
                    f"not {list(given)}"
                )
            leading[name] = given[:-1]
    if covariance is not None:
        named["covariance"], leading["covariance"] = covariance, covariance.shape[:-2]
    real = common_dtype(named, ignoring="covariance")  # That is summed in double precision, whatever it is.

    batch = _broadcast(leading)
    return (
        _expanded(vectors.to(real), (*_distinct(shape[:-2], batch), count, 3)),
        _expanded(named["powers"].to(real), (*batch, count)),
        None if variances is None else _expanded(named["variances"].to(real), (*batch, count)),
        None if covariance is None else _expanded(covariance, (*batch, *covariance.shape[-2:])),
    )


def _array(array: AntennaArray | None) -> AntennaArray:
    if array is None:
        return DEFAULT_ARRAY
    if not isinstance(array, AntennaArray):
        raise TypeError(f"array must be an AntennaArray, not {type(array).__name__}")
    return array


def _broadcast(leading: dict[str, torch.Size]) -> tuple[int, ...]:
    """The broadcast of the named leading shapes. `torch.broadcast_shapes` takes as long as a render."""
    batch: tuple[int, ...] = ()
    for shape in leading.values():
        if not batch:
            batch = tuple(shape)
        elif shape and shape != batch:
            gap = len(batch) - len(shape)
            pairs = list(zip((1,) * -gap + batch, (1,) * gap + tuple(shape), strict=True))
            if any(a != b and a != 1 and b != 1 for a, b in pairs):
                listed = ", ".join(f"{name} {list(dims)}" for name, dims in leading.items())
                raise ValueError(f"the leading dimensions of these shapes do not broadcast: {listed}")
            batch = tuple(b if a == 1 else a for a, b in pairs)
    return batch


def _distinct(leading: tuple[int, ...], batch: tuple[int, ...]) -> tuple[int, ...]:
    """`batch` with 1 for each trailing dimension along which the directions stay the same."""
    shared = 0
    while shared < len(leading) and leading[-1 - shared] == 1:
        shared += 1
    return leading if shared == len(leading) else batch[: len(batch) - shared] + (1,) * shared


def _expanded(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`tensor.expand(shape)`, with no step in the backward pass where that changes nothing."""
    return tensor if tensor.shape == shape else tensor.expand(shape)


def _measurement(name: str, value: TensorLike, array: AntennaArray, axes: int) -> Tensor:
    """A complex tensor whose last `axes` run over the array's elements, put in the scan's order."""
    tensor, size = complex_tensor(name, value), len(array)
    if tensor.shape[-axes:] != (size,) * axes:
        raise ValueError(
            f"{name} must have shape [...{f', {size}' * axes}] for an array of {size} elements, "
            f"not {list(tensor.shape)}"
        )
    if tensor.dtype is torch.complex32:
        tensor = tensor.to(torch.complex64)
    if array._order is not None:
        order = element_order(array, tensor.device)
        for axis in range(axes):
            tensor = tensor.index_select(-1 - axis, order)
    return tensor
