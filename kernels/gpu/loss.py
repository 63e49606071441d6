"""The reconstruction loss and its gradient in two launches, with no map of window sums in memory."""

import triton
import triton.language as tl
from torch import Tensor

from corf_fast.kernels.gpu.launch import kernel, program_index, split, tile, tiles_in

# A cell's gradient gathers the 7x7 windows that hold it, and they reach 6 cells away.
_HALO = tl.constexpr(6)
# For each tile: Σ weight |error|, Σ weight, Σ error, Σ error², Σ target² and Σ SSIM.
_SUMS = tl.constexpr(6)


@triton.jit
def _window_mean(image: tl.tensor) -> tl.tensor:
    """Means over 7x7 windows, right from 3 cells inside the tile's edge. Seven cells are 3 + 1 + 3."""
    for axis in tl.static_range(2):
        last = image.shape[axis] - 1
        place = tl.broadcast_to(tl.expand_dims(tl.arange(0, image.shape[axis]), 1 - axis), image.shape)
        three = (
            image + tl.gather(image, (place + last) & last, axis) + tl.gather(image, (place + 1) & last, axis)
        )
        image += tl.gather(three, (place + last - 1) & last, axis) + tl.gather(
            three, (place + 2) & last, axis
        )
    return image * (1 / 49)


@triton.jit
def _weight(target: tl.tensor) -> tl.tensor:
    return tl.exp2(tl.log2(target) * 0.7) + 0.02


@kernel(warps=8)
def _windows(
    first: tl.int64, predictions: tl.tensor, targets: tl.tensor, sums: tl.tensor, gradient: tl.tensor,
    height: tl.int64, width: tl.int64, tiles_down: tl.int64, tiles_across: tl.int64, with_gradient: tl.int32,
    HEIGHT: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """A program loads one tile with its halo, writes the tile's sums, and the gradient of Σ SSIM."""
    image, down, across = program_index(first, tiles_across, tiles_down)
    i, j = tl.arange(0, HEIGHT)[:, None], tl.arange(0, WIDTH)[None, :]
    y, x = down * (HEIGHT - 2 * _HALO) - _HALO + i, across * (WIDTH - 2 * _HALO) - _HALO + j
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    owned = inside & (i >= _HALO) & (i < HEIGHT - _HALO) & (j >= _HALO) & (j < WIDTH - _HALO)
    at = (image * height + y) * width + x
    prediction, target = tl.load(predictions + at, inside, 0.0), tl.load(targets + at, inside, 0.0)

    mean_p, mean_t = _window_mean(prediction), _window_mean(target)
    cross, level = mean_p * mean_t, mean_p * mean_p + mean_t * mean_t
    luminance = cross * 2 + 0.01**2
    structure = (_window_mean(prediction * target) - cross) * 2 + 0.03**2
    per_level = 1 / (level + 0.01**2)
    per_contrast = 1 / (_window_mean(prediction * prediction + target * target) - level + 0.03**2)
    ssim = luminance * structure * per_level * per_contrast

    error, weight = prediction - target, _weight(target)
    columns = (weight * tl.abs(error), weight, error, error * error, target * target, ssim)
    slot = (image * tiles_down + down) * tiles_across + across
    for column in tl.static_range(_SUMS):
        tl.store(sums + slot * _SUMS + column, tl.sum(tl.where(owned, columns[column], 0.0)))

    if with_gradient != 0:
        both = per_level * per_contrast
        by_mean = mean_t * (structure - luminance) * both + mean_p * ssim * (per_contrast - per_level)
        total = _window_mean(tl.where(inside, by_mean, 0.0))
        total += target * _window_mean(tl.where(inside, luminance * both, 0.0))
        total -= prediction * _window_mean(tl.where(inside, ssim * per_contrast, 0.0))
        tl.store(gradient + at, total * 2, owned)


@triton.jit
def _sign(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0, 1.0, tl.where(value < 0, -1.0, value))


@kernel(warps=4)
def _combine(
    first: tl.int64, predictions: tl.tensor, targets: tl.tensor, sums: tl.tensor, gradient: tl.tensor,
    loss: tl.tensor, cell_count: tl.int64, tile_count: tl.int64, parts: tl.int32, span: tl.int64,
    CELLS: tl.constexpr, TILES: tl.constexpr,
) -> None:  # fmt: skip
    """A program totals its image's tiles into the loss, and completes the gradient of one run of cells."""
    image, part, _ = program_index(first, 1, parts)
    column = tl.arange(0, 8)
    lanes = tl.full((TILES, 8), 0, loss.dtype.element_ty)
    for first_tile in range(0, tile_count, TILES):
        index = (first_tile + tl.arange(0, TILES))[:, None]
        pointers = sums + (image * tile_count + index) * _SUMS + column[None, :]
        lanes += tl.load(pointers, (index < tile_count) & (column < _SUMS)[None, :], 0.0)
    totals = tl.sum(lanes, 0)
    weighted, weight, error, squared, energy, ssim = [
        tl.sum(tl.where(column == which, totals, 0.0)) for which in (0, 1, 2, 3, 4, 5)
    ]
    per_cell, per_weight, per_energy = 1 / cell_count.to(totals.dtype), 1 / weight, 1 / (energy + 1e-8)
    value = weighted * per_weight + tl.abs(error) * per_cell * 0.2 + (1 - ssim * per_cell) * 0.6
    tl.store(loss + image, value + squared * per_energy * 0.5, part == 0)

    for start in range(part * span, tl.minimum(part * span + span, cell_count), CELLS):
        cell = start + tl.arange(0, CELLS)
        at, mask = image * cell_count + cell, cell < cell_count
        target = tl.load(targets + at, mask, 0.0)
        miss = tl.load(predictions + at, mask, 0.0) - target
        of_means = (_sign(error) * 0.2 - tl.load(gradient + at, mask, 0.0) * 0.6) * per_cell
        tl.store(
            gradient + at, _weight(target) * _sign(miss) * per_weight + miss * per_energy + of_means, mask
        )


def loss_forward(prediction: Tensor, target: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
    batch, height, width = prediction.shape
    loss, gradient = (
        prediction.new_empty(batch),
        prediction.new_empty(prediction.shape if with_gradient else 0),
    )
    margin = 2 * _HALO.value
    tiles = {"HEIGHT": tile(32, height + margin, 128), "WIDTH": tile(32, width + margin, 512)}
    down, across = tiles_in(height, tiles["HEIGHT"] - margin), tiles_in(width, tiles["WIDTH"] - margin)
    tensors = (prediction, target, prediction.new_empty((batch, down * across, _SUMS.value)), gradient)
    _windows(batch * down * across, *tensors, height, width, down, across, int(with_gradient), **tiles)

    cells = tile(512, height * width, 32768)
    parts, span = split(height * width, cells, batch) if with_gradient else (1, 0)
    _combine(batch * parts, *tensors, loss, height * width, down * across, parts, span, CELLS=cells, TILES=64)
    return loss, gradient
