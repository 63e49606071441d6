"""An array and a grid as the kernels take them, kept on each device so that a render copies nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from corf_fast.kernels import PlainScan
from corf_fast.kernels.operators import watched
from corf_fast.rendering.arguments import TensorLike, as_tensor, real_tensor
from corf_fast.rendering.geometry import AngularGrid, AntennaArray

DEFAULT_ARRAY = AntennaArray.rectangular()
DEFAULT_GRID = AngularGrid()

_KEPT_PER_ARRAY = 8
_CPU = torch.device("cpu")


class Scan(NamedTuple):
    """The geometry fields of a `RenderJob`, and the shape of one spectrum."""

    elements: Tensor
    cells: Tensor
    gain: Tensor | None
    nx: int
    fold: int
    shape: tuple[int, ...]
    plain: PlainScan | None = None


def plain_scan(array: AntennaArray, grid: object) -> PlainScan | None:
    """What `prepare` has kept for the CPU, if anything."""
    scan: Scan | None = array._copies.get((grid, _CPU)) if isinstance(grid, AngularGrid) else None
    return None if scan is None else scan.plain


def prepare(array: AntennaArray, grid: AngularGrid | TensorLike, device: torch.device) -> Scan:
    """How `array` scans `grid`, which may also be a plain list of directions [..., 3]."""
    if array._live or not isinstance(grid, AngularGrid) or watched(()):
        return _build(array, grid, device)
    scan: Scan | None = array._copies.get((grid, device))
    if scan is None:
        if len(array._copies) >= _KEPT_PER_ARRAY:
            array._copies.clear()
        with torch.inference_mode(False):  # Or a later training step could not save these tensors.
            scan = _build(array, grid, device)
        scan = array._copies[grid, device] = scan._replace(plain=PlainScan.of(scan[:5], scan.shape))
    return scan


def _build(array: AntennaArray, grid: AngularGrid | TensorLike, device: torch.device) -> Scan:
    real = torch.float32 if device.type == "mps" else torch.float64
    positions = array._rendered.to(device, real)
    # A spectrum does not depend on the origin, and phases are most accurate about the centre.
    elements = (positions - positions.detach().mean(0)) / array.wavelength
    shape: tuple[int, ...]
    if isinstance(grid, AngularGrid):
        cells, shape = _cells_on(grid, device, real), grid.shape
        fold = grid._fold if array._aligned or not array._nx else 0
    else:
        directions = _listed_directions(grid)
        cells, fold, shape = directions.reshape(-1, 3).mT.to(device, real), 0, directions.shape[:-1]
    return Scan(elements, cells, _gain(array, cells), array._nx, fold, tuple(shape))


def _cells_on(grid: AngularGrid, device: torch.device, real: torch.dtype) -> Tensor:
    if device.type == "cpu" or watched(()):
        return grid._cells.to(device, real)
    if device not in grid._copies:
        with torch.inference_mode(False):
            grid._copies[device] = grid._cells.to(device, real)
    cells: Tensor = grid._copies[device]
    return cells


def _listed_directions(grid: TensorLike) -> Tensor:
    directions = real_tensor("grid", as_tensor("grid", grid, torch.float64))
    if directions.shape[-1:] != (3,):
        raise ValueError(
            f"grid must be an AngularGrid or directions of shape [..., 3], not {list(directions.shape)}"
        )
    if directions.requires_grad and torch.is_grad_enabled():
        raise ValueError("the directions in grid receive no gradient; detach them")
    directions = directions.double() / directions.double().norm(dim=-1, keepdim=True)
    # On a GPU the check would stall the host; there a bad direction makes every spectrum NaN.
    if directions.device.type == "cpu" and not watched((directions,)) and not directions.isfinite().all():
        raise ValueError("grid holds a direction that is zero, NaN or infinite")
    return directions


def _gain(array: AntennaArray, cells: Tensor) -> Tensor | None:
    if array.pattern is None:
        return None
    gain = real_tensor("the pattern's result", array.pattern(cells.mT.clone())).to(cells)
    if gain.shape != cells.shape[1:]:
        raise ValueError(
            f"pattern must give one gain per direction, shape {list(cells.shape[1:])}, not {list(gain.shape)}"
        )
    if gain.requires_grad:
        raise ValueError("pattern receives no gradient; detach its result")
    if not watched((gain,)) and not ((gain >= 0) & gain.isfinite()).all():
        raise ValueError("pattern must give finite linear power gains of 0 or more (not dB)")
    return gain
