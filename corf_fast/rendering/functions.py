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

import math

import torch
from torch import Tensor

from corf_fast.kernels import Backend, RenderJob, render_job, render_plain
from corf_fast.kernels.operators import watched
from corf_fast.rendering.arguments import TensorLike, common_dtype, complex_tensor, real_tensor
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.rendering.scan import DEFAULT_ARRAY, DEFAULT_GRID, Scan, plain_scan, prepare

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
    return render_mixture(directions, powers, array=array, grid=grid, normalize=normalize, backend=backend)[0]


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
    variances = real_tensor("variances", variances)
    spectrum, variance = render_mixture(
        directions, powers, variances, array=array, grid=grid, normalize=normalize, backend=backend
    )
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
    array, matrix = _array(array), complex_tensor("covariance", covariance)
    scan = prepare(array, DEFAULT_GRID if grid is None else grid, matrix.device)
    real = common_dtype({"covariance": matrix})
    return _scan_matrix(_real_matrix(matrix, array, scan), real, scan, normalize, backend)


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
    array, snapshot = _array(array), complex_tensor("channel", channel)
    if snapshot.shape[-1:] != (len(array),):
        raise ValueError(
            f"channel must have shape [..., {len(array)}] for an array of {len(array)} elements, "
            f"not {list(snapshot.shape)}"
        )
    scan = prepare(array, DEFAULT_GRID if grid is None else grid, snapshot.device)._replace(gain=None)
    real = common_dtype({"channel": snapshot})
    snapshot = snapshot.to(_complex_like(scan))
    snapshot = (snapshot.sgn() if phase_only else snapshot) / len(array)
    matrix = _real_matrix(snapshot[..., :, None] * snapshot[..., None, :].conj(), array, scan)
    return _scan_matrix(matrix, real, scan, normalize, backend)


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
    array, grid = _array(array), DEFAULT_GRID if grid is None else grid
    if (
        covariance is None
        and backend in ("auto", "cpu")
        and not watched(())
        and (known := plain_scan(array, grid))
        and (plain := render_plain(known, directions, powers, variances, bool(normalize)))
    ):
        return plain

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
        named["covariance"] = complex_tensor("covariance", covariance)
        leading["covariance"] = named["covariance"].shape[:-2]
    real = common_dtype(named, ignoring="covariance")  # That is summed in double precision, whatever it is.

    scan = prepare(array, grid, vectors.device)
    batch = _broadcast(leading)
    job = RenderJob(
        _rows(vectors, _distinct(shape[:-2], batch), (count, 3), real),
        _rows(named["powers"], batch, (count,), real),
        None if variances is None else _rows(named["variances"], batch, (count,), real),
        None if covariance is None else _matrix_rows(_real_matrix(named["covariance"], array, scan), batch),
        *scan[:5],
        bool(normalize),
    )
    spectrum, variance = render_job(job, backend)
    full = (*batch, *scan.shape)
    return spectrum.view(full), None if variance is None else variance.view(full)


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


def _rows(tensor: Tensor, batch: tuple[int, ...], item: tuple[int, ...], real: torch.dtype) -> Tensor:
    """`tensor` broadcast to [*batch, *item] and flattened to [rows, *item]."""
    if tensor.dtype is not real:
        tensor = tensor.to(real)
    rows = (math.prod(batch), *item)
    if tensor.shape == rows:
        return tensor
    return (tensor if tensor.shape == (*batch, *item) else tensor.expand(*batch, *item)).reshape(*rows)


def _complex_like(scan: Scan) -> torch.dtype:
    return torch.complex128 if scan.cells.dtype == torch.float64 else torch.complex64


def _real_matrix(matrix: Tensor, array: AntennaArray, scan: Scan) -> Tensor:
    """Complex [..., N, N] as real [..., N, N, 2], in the order of `scan.elements`."""
    size = len(array)
    if matrix.shape[-2:] != (size, size):
        raise ValueError(
            f"covariance must have shape [..., {size}, {size}] for an array of {size} elements, "
            f"not {list(matrix.shape)}"
        )
    parts = torch.view_as_real(matrix.resolve_conj()).to(scan.cells.dtype)
    return parts if array._order is None else parts[..., array._order, :, :][..., array._order, :]


def _matrix_rows(matrix: Tensor, batch: tuple[int, ...]) -> Tensor:
    return _rows(matrix, batch, matrix.shape[-3:], matrix.dtype)


def _scan_matrix(matrix: Tensor, real: torch.dtype, scan: Scan, normalize: bool, backend: Backend) -> Tensor:
    batch = matrix.shape[:-3]
    rows = _matrix_rows(matrix, batch)
    directions = torch.empty((1, 0, 3), dtype=real, device=rows.device)
    powers = directions.new_empty((rows.shape[0], 0))
    job = RenderJob(directions, powers, None, rows, *scan[:5], bool(normalize))
    return render_job(job, backend)[0].view((*batch, *scan.shape))
