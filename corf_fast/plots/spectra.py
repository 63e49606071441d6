"""Pictures of spectra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from torch import Tensor

from corf_fast.plots.lettering import lettered
from corf_fast.rendering.arguments import TensorLike, real_tensor
from corf_fast.rendering.geometry import AngularGrid
from corf_fast.scoring.metrics import psnr

_MAX_COMPARED = 32


def _checked(name: str, spectra: TensorLike, grid: AngularGrid, dimensions: tuple[int, ...]) -> Tensor:
    values = real_tensor(name, spectra).detach().float().cpu()
    if values.ndim not in dimensions or tuple(values.shape[-2:]) != grid.shape:
        raise ValueError(f"{name} must have its grid's shape {list(grid.shape)}, not {list(values.shape)}")
    return values


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _draw_curve(axes: Axes, values: Tensor, angles: Tensor, top: float | None) -> None:
    angles, order = angles.sort()
    across, up = angles.numpy(), values[order].numpy()
    if isinstance(axes, PolarAxes):
        if len(across) > 1 and across[0] + 360 - across[-1] < 1.5 * np.diff(across).max():  # A full circle.
            across, up = np.append(across, across[0] + 360), np.append(up, up[0])
        across = np.deg2rad(across)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 3, 4.5, 9]))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}°"))
        axes.margins(x=0)
    axes.plot(across, up)
    axes.set_ylim(min(0, np.nan_to_num(up).min()), top and 1.05 * top)


def draw_spectrum(axes: Axes, spectrum: Tensor, grid: AngularGrid, **colours: Any) -> QuadMesh | None:
    """Draw a spectrum [H, W] on plain axes, or on polar ones with the array's boresight at the centre.

    One row or one column is drawn as a curve, which has no colours to return.
    """
    if 1 in grid.shape:
        angles = grid.azimuth_deg if grid.shape[0] == 1 else grid.elevation_deg
        _draw_curve(axes, spectrum.flatten(), angles, colours.get("vmax"))
        return None
    elevation, rows = grid.elevation_deg.sort()
    azimuth, columns = grid.azimuth_deg.sort()
    across, up = _edges(azimuth.numpy()), _edges(elevation.numpy()).clip(-90, 90)
    if isinstance(axes, PolarAxes):
        across = np.deg2rad(across)
        axes.set_ylim(90, min(up[0], 0))
        axes.set_yticks([60, 30])
        axes.tick_params(axis="y", colors="white")
        axes.grid(alpha=0.3)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 3, 4.5, 9]))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}°"))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 3, 9]))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}°"))
    return axes.pcolormesh(across, up, spectrum[rows][:, columns].numpy(), rasterized=True, **colours)


def mark_direction(axes: Axes, direction: Tensor, grid: AngularGrid) -> None:
    """Ring a direction [3] of the array's frame on a drawn spectrum, folding it forward if need be."""
    x, y, z = direction.tolist()
    left = axes.get_xlim()[0]
    azimuth = (np.degrees(np.arctan2(y, x)) - left) % 360 + left
    elevation = np.degrees(np.arctan2(abs(z) if grid.elevation_deg.min() >= 0 else z, np.hypot(x, y)))
    if 1 in grid.shape:
        axes.axvline(azimuth if grid.shape[0] == 1 else elevation, color="red")
    else:
        axes.plot(azimuth, elevation, "o", markerfacecolor="none", color="red", scalex=False, scaley=False)


def describe_axes(grid: AngularGrid, polar: bool = False) -> str:
    """What a drawn spectrum's two directions are."""
    angle = "elevation" if grid.shape[0] > 1 == grid.shape[1] else "azimuth"
    if 1 in grid.shape:
        return f"{angle} around, amplitude outward" if polar else f"{angle} across, amplitude up"
    return "azimuth around, elevation inward" if polar else "azimuth across, elevation up"


def plot_spectrum(
    spectrum: TensorLike, grid: AngularGrid | None = None, *, polar: bool = False, title: str | None = None
) -> Figure:
    """Draw a spectrum [H, W], azimuth across and elevation up, or as a disc centred on the boresight.

    A scan of one row is drawn as a curve.
    """
    grid = AngularGrid() if grid is None else grid
    values = _checked("the spectrum", spectrum, grid, (2,))
    figure = Figure(figsize=(5.6, 4.8) if polar else (9, 3), layout="constrained")
    axes = figure.add_subplot(projection="polar" if polar else None)
    if mesh := draw_spectrum(axes, values, grid):
        figure.colorbar(mesh, label="amplitude", shrink=0.8 if polar else 1.0)
    if not polar:
        across, _, up, _ = describe_axes(grid).split()
        axes.set(xlabel=across, ylabel=up)
    if title:
        title, font = lettered(title)
        axes.set_title(title, **font)
    return figure


def plot_comparison(
    measured: TensorLike,
    predicted: TensorLike,
    variance: TensorLike | None = None,
    grid: AngularGrid | None = None,
    *,
    polar: bool = False,
    labels: Sequence[str] | None = None,
) -> Figure:
    """Draw measured against predicted spectra, a row each, with their error and the predicted deviation.

    Args:
        measured, predicted, variance: [H, W] or [n, H, W], as `field.with_variance` gives the last two.
        labels: a name for each row.
    """
    grid = AngularGrid() if grid is None else grid
    given = {"measured": measured, "predicted": predicted} | (
        {} if variance is None else {"variance": variance}
    )
    truth, guess, *rest = (_checked(n, x, grid, (2, 3)).reshape(-1, *grid.shape) for n, x in given.items())
    if any(len(other) != len(truth) for other in (guess, *rest, *([labels] if labels else []))):
        raise ValueError(
            f"there are {len(truth)} measured spectra, and the other arguments must have as many"
        )
    if not 1 <= len(truth) <= _MAX_COMPARED:
        raise ValueError(f"one picture compares 1 to {_MAX_COMPARED} spectra, not {len(truth)}")
    # Error and deviation share one fixed scale, so that they compare with each other and between pictures.
    peak = float(truth.nan_to_num().max()) or 1.0
    columns = {
        "measured": (truth, "viridis", peak),
        "predicted": (guess, "viridis", peak),
        "absolute error": ((guess - truth).abs(), "magma", peak / 2),
    }
    if rest:
        columns["uncertainty (predicted σ)"] = rest[0].clamp_min(0).sqrt(), "magma", peak / 2

    size = 3.3 * len(columns), (2.9 if polar else 1.35) * len(truth) + 1.0
    figure = Figure(figsize=size, layout="constrained")
    style = {"projection": "polar"} if polar else {}
    table = figure.subplots(len(truth), len(columns), squeeze=False, subplot_kw=style)
    for column, (title, (values, colour_map, top)) in zip(table.T, columns.items(), strict=True):
        for axes, spectrum in zip(column, values, strict=True):
            mesh = draw_spectrum(axes, spectrum, grid, cmap=colour_map, vmin=0, vmax=top)
            axes.tick_params(labelsize=8)
            if mesh and not polar:
                axes.label_outer()
        column[0].set_title(title)
        if mesh:
            figure.colorbar(mesh, ax=column, location="bottom", aspect=30, pad=0.02).ax.tick_params(
                labelsize=8
            )
    for row, (axes, score) in enumerate(zip(table[:, 0], psnr(guess, truth), strict=True)):
        name, font = lettered(f"{labels[row]}\n" if labels else "")
        axes.set_ylabel(f"{name}PSNR {score:.1f} dB", fontsize=8, labelpad=26 if polar else 4, **font)
    figure.supxlabel(describe_axes(grid, polar), fontsize=8)
    return figure
