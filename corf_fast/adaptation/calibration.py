"""How a real receiver departs from its specification, in the paper's two models."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from corf_fast.adaptation.files import array_tensors, read_array, read_finite
from corf_fast.atomic import PathLike
from corf_fast.formats.errors import damaged
from corf_fast.formats.stored.tensor_file import write_tensors
from corf_fast.model import Arrivals, Field
from corf_fast.rendering import render_covariance
from corf_fast.rendering.geometry import AntennaArray

VERSION = 1
_KIND = "calibration"
_AZIMUTH_HARMONICS = 12
_ELEVATION_HARMONICS = 4
_BASIS = 1 + 2 * (_AZIMUTH_HARMONICS + _ELEVATION_HARMONICS)
# An element's log gain, phase and shift, then its log amplitude and its phase over the angular basis.
_ELEMENT_LAYOUT = [1, 1, 2, _BASIS, _BASIS]
ELEMENT_PARAMETERS = sum(_ELEMENT_LAYOUT)
_MAX_LOG_GAIN = 3.0
_MAX_LOG_PATTERN = 4.0
_WEIGHTED_ENTRIES = 2**21


def _angular_basis(directions: Tensor) -> Tensor:
    """Unit directions [K, 3] -> [K, _BASIS]."""
    azimuth, elevation = directions[:, 1:2].atan2(directions[:, :1]), directions[:, 2:].clamp(-1, 1).asin()
    orders = torch.arange(1, _AZIMUTH_HARMONICS + 1)
    angles = torch.cat([azimuth * orders, elevation * orders[:_ELEVATION_HARMONICS]], dim=1)
    return torch.cat([torch.ones_like(azimuth), angles.cos(), angles.sin()], dim=1)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A receiver's fitted response. It says nothing of the room, so it serves in any other.

    Attributes:
        nominal: the array as it was specified.
        geometry: [3], the in-plane rotation in radians and the logarithms of the x and y scalings.
        scanned_truly: whether the measured spectra were scanned with the corrected geometry, so that only
            the specification was wrong. Otherwise the receiver itself scans with the nominal one.
        turned_first: whether the rotation comes before the scalings, to undo a turned specification.
        elements: [N, 70], each element's gain, shift and angular response, or None.
    """

    nominal: AntennaArray
    geometry: Tensor
    scanned_truly: bool = False
    turned_first: bool = False
    elements: Tensor | None = None

    @property
    def positions(self) -> Tensor:
        """The corrected element positions: float64 [N, 3] in metres."""
        if self.elements is None:
            return self._turned_and_scaled()
        shifts = self.elements.split(_ELEMENT_LAYOUT, dim=1)[2]
        return self._turned_and_scaled() + pad(shifts, (0, 1)) * (self.nominal.wavelength / (2 * math.pi))

    @property
    def scan_array(self) -> AntennaArray:
        """The array whose steering vectors made the spectra."""
        if not self.scanned_truly:
            return self.nominal
        return AntennaArray(self._turned_and_scaled(), self.nominal.frequency, self.nominal.pattern)

    def _turned_and_scaled(self) -> Tensor:
        angle, scales = self.geometry[0].double(), self.geometry[1:].double().exp().diag()
        turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)
        plane, height = self.nominal.positions.split(2, dim=1)
        return torch.cat([plane @ (scales @ turn if self.turned_first else turn @ scales).T, height], dim=1)

    def render(self, field: Field, arrivals: Arrivals) -> Tensor:
        """The spectra [Q, H, W] that this receiver measures. `field` must have the `scan_array`."""
        if self.scanned_truly and self.elements is None:
            return field.render(arrivals._replace(variances=None))[0]
        # In real and imaginary parts, Σ m a aᴴ is a real matrix product, which is several times faster.
        response = self._response(torch.cat([arrivals.directions, arrivals.direct_directions]))
        anchors, direct = response.split([len(arrivals.directions), len(arrivals.direct_directions)], dim=1)
        rows = arrivals.powers.split(max(1, _WEIGHTED_ENTRIES // anchors.numel()))
        moments = torch.cat([(anchors.detach() * powers[:, None]) @ anchors.T for powers in rows])
        if anchors.requires_grad:  # By symmetry the detached factor's gradient is the other's, transposed.
            moments = moments + (moments - moments.detach()).mT
        moments = moments + (direct * arrivals.direct_powers).T[:, :, None] * direct.T[:, None]
        (real_real, real_imag), (imag_real, imag_imag) = (half.chunk(2, 2) for half in moments.chunk(2, 1))
        covariance = torch.complex(real_real + imag_imag, imag_real - real_imag)
        return render_covariance(covariance, array=field.array, grid=field.grid, backend=field.backend)

    def _response(self, directions: Tensor) -> Tensor:
        """[2 N, K]: the real parts, then the imaginary parts, of the response to unit directions [K, 3]."""
        phase = (self.positions * (2 * math.pi / self.nominal.wavelength)).float() @ directions.T
        if self.elements is None:
            return torch.cat([phase.cos(), phase.sin()])
        log_gain, offset, _, amplitudes, phases = self.elements.split(_ELEMENT_LAYOUT, dim=1)
        basis, gain = _angular_basis(directions).T, log_gain.clamp(-_MAX_LOG_GAIN, _MAX_LOG_GAIN).exp()
        size = gain / gain.mean() * (amplitudes @ basis).clamp(-_MAX_LOG_PATTERN, _MAX_LOG_PATTERN).exp()
        phase = torch.addmm(phase + offset, phases, basis)
        return torch.cat([size * phase.cos(), size * phase.sin()])

    def __str__(self) -> str:
        angle, scale_x, scale_y = self.geometry.tolist()
        parts = []
        if self.geometry.any():
            scales = f"{math.exp(scale_x):.3f} and {math.exp(scale_y):.3f}"
            scan = "the corrected" if self.scanned_truly else "the specified"
            parts.append(f"turned {math.degrees(angle):+.1f}°, scaled by {scales}, scanned as {scan} array")
        if self.elements is not None:
            parts.append(f"{self.elements.numel():,} element parameters")
        return "; ".join(parts) or "as specified"

    def __repr__(self) -> str:
        return f"<Calibration of {self.nominal}: {self}>"

    def tensors(self) -> dict[str, Tensor]:
        """For a file: all but the nominal array."""
        tensors = {
            name: torch.as_tensor(getattr(self, name))
            for name in ("geometry", "scanned_truly", "turned_first")
        }
        return tensors if self.elements is None else {**tensors, "elements": self.elements}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], nominal: AntennaArray) -> Self:
        """The inverse of `tensors`."""
        geometry, elements = tensors["geometry"], tensors.get("elements")
        if geometry.shape != (3,) or (
            elements is not None and elements.shape != (len(nominal), ELEMENT_PARAMETERS)
        ):
            raise ValueError("the calibration's parameters do not fit its array")
        return cls(nominal, geometry, bool(tensors["scanned_truly"]), bool(tensors["turned_first"]), elements)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one safetensors file."""
        tensors = {**self.tensors(), **array_tensors(self.nominal)}
        write_tensors(path, _KIND, VERSION, {}, tensors, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file written by `save`."""
        _, tensors = read_finite(path, _KIND, VERSION)
        with damaged(path):
            return cls.from_tensors(tensors, read_array(tensors))
