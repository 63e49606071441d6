"""A conditioned field with everything that was fitted on top of it."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from corf_fast.adaptation.calibration import Calibration
from corf_fast.adaptation.coherent.refinement import CoherentRefinement, Plane
from corf_fast.adaptation.expected import span_unit_range, spread_over_cells
from corf_fast.adaptation.files import array_tensors, read_array, read_finite
from corf_fast.adaptation.local import LocalCorrection
from corf_fast.adaptation.power import PowerRefinement
from corf_fast.adaptation.report import Report
from corf_fast.atomic import PathLike
from corf_fast.formats import limits
from corf_fast.formats.errors import damaged
from corf_fast.formats.stored.tensor_file import write_tensors
from corf_fast.model import Arrivals, Field
from corf_fast.rendering.arguments import TensorLike
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene import as_positions
from corf_fast.scene.pose import Pose
from corf_fast.scene.spectra import batch_size

VERSION = 1
_KIND = "adapted field"


@dataclass(frozen=True, eq=False, repr=False)
class AdaptedField:
    """What `adapt` returns. Call it as a `Field`: world positions [Q, 3] in metres -> spectra [Q, H, W].

    It runs on the CPU and records no gradient.

    Attributes:
        feed_forward: the field that it was fitted on.
        report: what was tried and chosen, and the error to expect.
        calibration: the receiver's, if one was fitted or given.
    """

    feed_forward: Field
    report: Report
    calibration: Calibration | None = None
    power: PowerRefinement | None = None
    coherent: CoherentRefinement | None = None
    local: LocalCorrection | None = None
    variance_scale: float = 1.0

    @property
    def receiver(self) -> Pose:
        return self.feed_forward.receiver

    @property
    def grid(self) -> AngularGrid:
        return self.feed_forward.grid

    @property
    def array(self) -> AntennaArray:
        """The array as it was specified."""
        return self.feed_forward.array

    @property
    def planes(self) -> tuple[Plane, ...]:
        """The reflecting planes of the coherent refinement, if it is in use."""
        return () if self.coherent is None else self.coherent.planes

    @cached_property
    def scanning(self) -> Field:
        """The feed-forward field with the array that scans the spectra."""
        field = self.feed_forward
        return field if self.calibration is None else field.with_array(self.calibration.scan_array)

    def __call__(self, positions: TensorLike) -> Tensor:
        """The expected spectra [Q, H, W], each from 0 to 1."""
        return self._predict(positions, False)[0]

    def with_variance(self, positions: TensorLike) -> tuple[Tensor, Tensor]:
        """The spectra [Q, H, W], and each cell's predictive variance [Q, H, W]."""
        spectra, variance = self._predict(positions, True)
        return spectra, variance

    def uncertainty(self, positions: TensorLike) -> Tensor:
        """The mean of each spectrum's variance, which is its expected squared error: [Q]."""
        batches = as_positions(positions, self.receiver, "query position").split(batch_size(self.grid))
        return torch.cat([self.with_variance(batch)[1].mean((1, 2)) for batch in batches])

    def incoherent(self, positions: Tensor, arrivals: Arrivals) -> Tensor:
        """The spectra [Q, H, W] of the model's arrivals under the paper's two adaptations alone."""
        if self.power is not None:
            arrivals = self.power(self.feed_forward, positions, arrivals)
        if self.calibration is not None:
            return self.calibration.render(self.scanning, arrivals)
        return self.scanning.render(arrivals._replace(variances=None))[0]

    @torch.no_grad()
    def _predict(self, positions: TensorLike, variances: bool) -> Tensor:
        """[1 or 2, Q, H, W]: the spectra, then their variances if asked for."""
        queries = as_positions(positions, self.receiver, "query position").cpu()
        result, size = torch.empty(1 + variances, len(queries), *self.grid.shape), batch_size(self.grid)
        for start in range(0, len(queries), size):
            rows = slice(start, start + size)
            result[0, rows], variance = self._predict_batch(queries[rows], variances)
            if variance is not None:
                result[1, rows] = variance
        return result

    def _predict_batch(self, queries: Tensor, variances: bool) -> tuple[Tensor, Tensor | None]:
        weight = 0.0 if self.coherent is None else self.coherent.weight
        arrivals = self.feed_forward.arrivals(queries, variances=variances and weight < 1)
        variance = None if arrivals.variances is None else self.scanning.render(arrivals)[1]
        if self.coherent is None and self.local is None:
            # The paper carries the feed-forward variance over to its adaptations unchanged.
            return self.incoherent(
                queries, arrivals
            ), None if variance is None else variance * self.variance_scale

        error = torch.zeros(len(queries)) if variance is None else variance.mean((1, 2))
        if self.coherent is None:
            spectra = self.incoherent(queries, arrivals)
        else:
            channels = self.coherent.channels(queries, self.receiver)
            spectra, coherent_error = self.coherent.render(self.scanning, arrivals, channels)
            error.lerp_(coherent_error, weight)
            if weight < 1:
                spectra.lerp_(self.incoherent(queries, arrivals), 1 - weight)
        if self.local is not None:
            spectra, factor = self.local(queries, spectra)
            error *= factor
        span_unit_range(spectra)
        return spectra, spread_over_cells(error * self.variance_scale, spectra) if variances else None

    def __repr__(self) -> str:
        return (
            f"<AdaptedField, {' + '.join(self.report.chosen) or 'feed-forward'}: {self.array}, {self.grid}>"
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one safetensors file that needs neither the model nor the scene to be used again."""
        tensors = {
            **array_tensors(self.array),
            "receiver.position": self.receiver.position,
            "receiver.rotation": self.receiver.rotation,
            "grid.elevation_deg": self.grid.elevation_deg,
            "grid.azimuth_deg": self.grid.azimuth_deg,
        }
        for name in ("feed_forward", "calibration", "power", "coherent", "local"):
            if (part := getattr(self, name)) is not None:
                tensors |= {f"{name}.{key}": tensor for key, tensor in part.tensors().items()}
        header = {"report": asdict(self.report), "variance_scale": self.variance_scale}
        write_tensors(path, _KIND, VERSION, header, tensors, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file written by `save`."""
        header, tensors = read_finite(path, _KIND, VERSION)

        def part(name: str) -> dict[str, Tensor]:
            return {
                key.removeprefix(f"{name}."): v for key, v in tensors.items() if key.startswith(f"{name}.")
            }

        with damaged(path):
            receiver, array, grid = Pose(**part("receiver")), read_array(tensors), AngularGrid(**part("grid"))
            limits.check_pixels(*grid.shape, "the grid")
            report = {
                **header["report"],
                **{key: tuple(header["report"][key]) for key in ("chosen", "notes")},
            }
            field = cls(
                Field.from_tensors(part("feed_forward"), receiver, array, grid),
                Report(**report),
                Calibration.from_tensors(found, array) if (found := part("calibration")) else None,
                PowerRefinement.from_tensors(found) if (found := part("power")) else None,
                CoherentRefinement.from_tensors(found) if (found := part("coherent")) else None,
                LocalCorrection.from_tensors(found) if (found := part("local")) else None,
                float(header["variance_scale"]),
            )
            # Tensors that do not fit together fail here, where the error can name the file.
            field.with_variance(receiver.position[None] + 1)
        return field
