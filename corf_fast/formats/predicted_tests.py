"""Another method's predictions of a scene's test rows: a `.npz` file or a folder of pictures."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from corf_fast.formats.arrays import open_arrays
from corf_fast.formats.arrays.variables import Variables
from corf_fast.formats.errors import FileError, check_version
from corf_fast.formats.folder.pictures import list_pictures, number_of, read_levels
from corf_fast.formats.folder.reader import PICTURE_FOLDER, PictureSpectra, read_folder
from corf_fast.formats.stored.predictions import VERSION
from corf_fast.scene import Scene

_SAME_POSITION_M = 1e-3  # Passes a table that was written with three decimals.
_SAME_ANGLE_DEG = 1e-3
# A prediction may overshoot 0 to 1, but one whose mean is further out than this is on another scale.
_MEAN_RANGE = (-1.0, 2.0)

# A place in the test split -> its spectrum [H, W].
_Read = Callable[[int], np.ndarray]


@contextmanager
def open_predictions(path: Path, scene: Scene) -> Iterator[Callable[[Tensor], Tensor]]:
    """A function from test rows [r] to float32 [r, H, W], once all that the file states matches the scene.

    The values are scored as they are: a picture's white is 1, and nothing is stretched to span 0 to 1.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder of predictions")
    if path.is_dir():
        yield _by_row(path, _from_pictures(path, scene), scene)
    elif path.suffix.lower() == ".npz":
        with open_arrays(path) as variables:
            yield _by_row(path, _from_arrays(variables, scene), scene)
    else:
        raise FileError(f"{path} is neither a .npz file nor a folder of pictures")


def _by_row(path: Path, read: _Read, scene: Scene) -> Callable[[Tensor], Tensor]:
    places = {row: place for place, row in enumerate(scene.test.tolist())}

    def checked(place: int) -> Tensor:
        spectrum = torch.from_numpy(read(place).astype(np.float32))
        if not spectrum.isfinite().all():
            raise FileError(f"{path}: spectrum {place + 1} holds NaN or infinity")
        if not _MEAN_RANGE[0] <= (mean := float(spectrum.mean())) <= _MEAN_RANGE[1]:
            raise FileError(f"{path}: spectrum {place + 1} averages {mean:.3g}; give amplitudes from 0 to 1")
        return spectrum

    return lambda rows: torch.stack([checked(places[row]) for row in rows.tolist()])


def _from_arrays(variables: Variables, scene: Scene) -> _Read:
    path, spectra = variables.path, variables["spectra"]
    stated = {
        name: variables[name].whole(path)
        for name in ("format_version", "positions", "elevation_deg", "azimuth_deg")
        if name in variables.arrays
    }
    check_version(path, "predictions", np.max(stated.get("format_version", VERSION)), VERSION)
    if len(spectra.shape) != 3 or spectra.dtype.kind == "c":
        raise FileError(f"{path}: spectra must be real [Q, H, W], not {spectra.dtype} {list(spectra.shape)}")
    _check_count(path, spectra.shape[0], scene)
    _check_grid(path, spectra.shape[1:], stated.get("elevation_deg"), stated.get("azimuth_deg"), scene)
    if "positions" in stated:
        _check_positions(path, stated["positions"], scene)
    return lambda place: spectra.read((slice(place, place + 1), slice(None), slice(None)))[0]


def _from_pictures(folder: Path, scene: Scene) -> _Read:
    if (folder / PICTURE_FOLDER).is_dir():  # As `synthesize` writes it, with positions and a grid.
        predicted = read_folder(folder)
        _check_count(folder, len(predicted), scene)
        grid = predicted.grid
        _check_grid(folder, grid.shape, grid.elevation_deg.numpy(), grid.azimuth_deg.numpy(), scene)
        if predicted.positions is not None:
            _check_positions(folder, predicted.positions.numpy(), scene)
        paths = list(list_pictures(folder / PICTURE_FOLDER).paths.values())
    else:
        paths = _paired(folder, list_pictures(folder).paths, scene)

    def read(place: int) -> np.ndarray:
        levels = read_levels(paths[place], scene.grid.shape)
        return levels / (255 if levels.dtype == np.uint8 else 65535)

    return read


def _paired(folder: Path, paths: dict[int, Path], scene: Scene) -> list[Path]:
    """In the test split's order, from the scene's own numbers or from a count along that split."""
    _check_count(folder, len(paths), scene)
    own = scene.spectra.paths if isinstance(scene.spectra, PictureSpectra) else None
    wanted = [number_of(own[row]) if own else row + 1 for row in scene.test.tolist()]
    if paths.keys() == {*wanted}:
        return [paths[number] for number in wanted]
    if min(paths) <= 1 and max(paths) - min(paths) < len(paths):
        return list(paths.values())
    raise FileError(
        f"{paths[min(paths.keys() - {*wanted})]} is not a test row of {scene.name}; number the pictures as "
        "the scene does, or from 1 in the test split's order"
    )


def _check_count(path: Path, count: int, scene: Scene) -> None:
    if count != len(scene.test):
        raise FileError(
            f"{path} holds {count:,} spectra, but {scene.name} has {len(scene.test):,} test rows; "
            "were they predicted for another split?"
        )


def _check_grid(
    path: Path, shape: tuple[int, ...], rows: np.ndarray | None, columns: np.ndarray | None, scene: Scene
) -> None:
    grid = scene.grid
    if tuple(shape) != grid.shape:
        raise FileError(
            f"{path} holds spectra of {shape[0]}x{shape[1]}, "
            f"but {scene.name}'s grid is {grid.shape[0]}x{grid.shape[1]}"
        )
    for name, stated, own in ("elevation", rows, grid.elevation_deg), ("azimuth", columns, grid.azimuth_deg):
        if stated is None:
            continue
        if stated.shape != own.shape:
            raise FileError(f"{path} states {name}s {list(stated.shape)} for spectra that have {len(own)}")
        if not (close := abs((stated.real - own.numpy() + 180) % 360 - 180) <= _SAME_ANGLE_DEG).all():
            first = int(close.argmin())
            raise FileError(
                f"{path} is on another grid: its {name} {first + 1} is {stated[first]:g}°, "
                f"and {scene.name}'s is {float(own[first]):g}°"
            )


def _check_positions(path: Path, stated: np.ndarray, scene: Scene) -> None:
    own = scene.positions_of(scene.test).numpy()
    if stated.shape != own.shape or stated.dtype.kind == "c" or not np.isfinite(stated).all():
        raise FileError(f"{path}: positions must be finite metres {list(own.shape)}")
    distances = np.linalg.norm(stated - own, axis=1)
    if distances.max() > _SAME_POSITION_M:
        first = int((distances > _SAME_POSITION_M).argmax())
        reordered = KDTree(stated).query(own)[0].max() <= _SAME_POSITION_M
        cause = "they are in another order" if reordered else "were they predicted for another split?"
        raise FileError(
            f"{path}: position {first + 1} lies {distances[first]:.3g} m from that of {scene.name}'s "
            f"test row {first + 1}; {cause}"
        )
