"""From spectra, positions and the receiver's pose to a fitted box."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from corf_fast.adaptation.coherent.images import Aperture
from corf_fast.adaptation.coherent.likelihood import References
from corf_fast.adaptation.coherent.posterior import Linearisation, polish
from corf_fast.adaptation.coherent.search import SCHEDULE, free_space, search
from corf_fast.adaptation.coherent.snapshots import recover_twins
from corf_fast.adaptation.measurements import spread_evenly
from corf_fast.adaptation.unsuitable import Unsuitable
from corf_fast.field import Field
from corf_fast.field.propagation.paths import BoxPaths

_LEAST_REFERENCES = 8
_ELEMENTS = range(4, 65)
_SEARCHED = 64
_FINALISTS = 4
# Nearer references see the same multipath, and would count one piece of evidence many times.
_APART_WAVELENGTHS = 0.25


def _apart(points: np.ndarray, distance: float) -> np.ndarray:
    """The rows of points [M, 3] that are `distance` from every earlier one that was kept."""
    kept = [0]
    for row in range(1, len(points)):
        if np.linalg.norm(points[kept] - points[row], axis=1).min() >= distance:
            kept.append(row)
    return np.array(kept)


def fit_box(
    field: Field, elements: Tensor, positions: Tensor, spectra: Tensor, moves: Iterable[str] = SCHEDULE
) -> tuple[BoxPaths, Tensor]:
    """Find the planes behind spectra [M, H, W] from world positions [M, 3].

    `elements` [N, 3] are where the array's elements truly are.
    Also returns each reference's channel [M, N] as it would be predicted had it not been fitted.
    """
    if len(elements) not in _ELEMENTS:
        raise Unsuitable(f"it needs an array of {_ELEMENTS[0]} to {_ELEMENTS[-1]} elements")
    points, wavelength = (positions - field.receiver.position).numpy(), field.array.wavelength
    rows = _apart(points, _APART_WAVELENGTHS * wavelength)
    if len(rows) < _LEAST_REFERENCES:
        raise Unsuitable(
            f"it needs {_LEAST_REFERENCES} references a quarter wavelength apart, and has {len(rows)}"
        )
    try:
        twins, phase_only = recover_twins(spectra[rows], field.scan_array, field.grid)
    except ValueError as error:
        raise Unsuitable(str(error)) from None

    offsets, wavenumber = (elements @ field.receiver.rotation.T).numpy(), 2 * math.pi / wavelength
    typical_range = float(np.median(np.linalg.norm(points[rows], axis=1)))
    wavefronts = (Aperture(offsets, wavenumber, curved) for curved in (False, True))
    references = max(
        (References(points[rows], twins, aperture, typical_range) for aperture in wavefronts),
        key=lambda candidate: free_space(candidate).evidence,
    )
    some = spread_evenly(len(rows), _SEARCHED).numpy()
    searched = replace(references, points=references.points[some], twins=twins[some])
    finalists = search(searched, moves)
    polished = (polish(finalist.box, finalist.level, references, 6) for finalist in finalists[:_FINALISTS])
    best = max(polished, key=lambda hypothesis: hypothesis.evidence)

    box, where = (best.box.walls, torch.from_numpy(best.box.parameters)), torch.from_numpy(offsets)
    paths = BoxPaths(
        *box, where, wavelength, references.aperture.curved, float(best.level), typical_range, phase_only
    )
    channels = paths(torch.from_numpy(points))
    channels[rows] = torch.from_numpy(Linearisation(best.box, best.level, references).left_out()).to(
        torch.complex64
    )
    return paths, channels
