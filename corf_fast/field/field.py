"""One room as one receiver sees it: positions in, spectra out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import normalize

from corf_fast.atomic import PathLike
from corf_fast.field import storage
from corf_fast.field.propagation.anchors import Anchors, Arrivals
from corf_fast.field.propagation.frame import Frame
from corf_fast.field.propagation.paths import BoxPaths, Plane
from corf_fast.field.propagation.power import PowerRefinement
from corf_fast.field.receiver.calibration import Calibration
from corf_fast.field.receiver.covariance import from_responses, through_lags
from corf_fast.field.receiver.snapshots import expected_snapshots
from corf_fast.field.render.blend import Blend, expected_picture, scattered_share
from corf_fast.field.render.canvas import Canvas, Draw, Scan
from corf_fast.field.render.finish import min_max_normalised, span_unit_range, spread_over_cells
from corf_fast.field.render.learned import LearnedRenderer
from corf_fast.field.render.local import LocalCorrection
from corf_fast.field.render.scatter import amid_scatter
from corf_fast.field.report import Report
from corf_fast.field.stage import Stage, derived, moved
from corf_fast.formats.errors import damaged
from corf_fast.kernels import Backend
from corf_fast.kernels.query_op import FusedQuery, fusable
from corf_fast.rendering import render_mixture
from corf_fast.rendering.arguments import TensorLike
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene.pose import Pose
from corf_fast.scene.positions import as_queries
from corf_fast.scene.spectra import batch_size

VERSION = 2
_KIND = "adapted field"
_Result = TypeVar("_Result")


@dataclass(eq=False, repr=False)
class Field(Stage):
    """What `CoRF.condition` and `adapt` return. It needs neither the model nor the scene afterwards.

    Positions are [..., 3] in world metres. Results are on the field's device, and differentiable in them.
    A position that is not finite, or is at the receiver, raises `ValueError`. If it is already on a GPU,
    where checking would stall the host, it gives NaN.

    Attributes:
        receiver, array, grid: as the scene specified them.
        anchors: the model's arrivals. Every later stage is fitted by `adapt`, and may be None.
        calibration: the receiver's, if one was fitted or given.
        blend: the predictors that `auto` chose. `paths` is the box that a version 1 file may hold.
        report: what was tried and chosen, and the error to expect.
    """

    receiver: Pose
    array: AntennaArray
    grid: AngularGrid
    anchors: Anchors
    power: PowerRefinement | None = None
    paths: BoxPaths | None = None
    blend: Blend | None = None
    calibration: Calibration | None = None
    canvas: Canvas | None = None
    local: LocalCorrection | None = None
    renderer: LearnedRenderer | None = None
    variance_scale: float = 1.0
    report: Report = Report()  # noqa: RUF009 (frozen)
    backend: Backend = "auto"

    def forward(self, positions: TensorLike) -> Tensor:
        """The spectra [..., H, W], each from 0 to 1."""
        offsets, shape = self.offsets(positions)
        spectra = _in_full_precision(self._predict, offsets, False)[0]
        return spectra if len(shape) == 1 else spectra.view(*shape, *self.grid.shape)

    if TYPE_CHECKING:
        __call__ = forward

    def with_variance(self, positions: TensorLike) -> tuple[Tensor, Tensor]:
        """The spectra [..., H, W], and each cell's predictive variance [..., H, W]."""
        offsets, shape = self.offsets(positions)
        spectra, variance = _in_full_precision(self._predict, offsets, True)
        assert variance is not None
        return spectra.view(*shape, *self.grid.shape), variance.view(*shape, *self.grid.shape)

    def uncertainty(self, positions: TensorLike) -> Tensor:
        """The mean of each spectrum's variance, which is its expected squared error: [...]."""
        offsets, shape = self.offsets(positions)
        size = self._canvas.batch_size
        return torch.cat([_in_full_precision(self._errors, part) for part in offsets.split(size)]).view(shape)

    def arrivals(self, positions: TensorLike, *, variances: bool = True) -> Arrivals:
        """The anchors and the direct path behind the spectra, with the positions' leading dimensions."""
        offsets, shape = self.offsets(positions)
        directions, *rest = _in_full_precision(self._arrivals, offsets, variances)
        return Arrivals._make(
            (directions, *(None if part is None else part.view((*shape, *part.shape[1:])) for part in rest))
        )

    def with_array(self, array: AntennaArray) -> Self:
        """The same room as another array at the same pose would see it."""
        if not isinstance(array, AntennaArray):
            raise TypeError(f"array must be an AntennaArray, not {type(array).__name__}")
        if self.renderer is not None:
            raise ValueError("a learned renderer knows only the array that it was trained on")
        if any(stage is not None for stage in (self.paths, self.blend, self.calibration, self.local)):
            raise ValueError(
                "this field was fitted to what its own array measured, and says nothing of another; "
                "field.feed_forward.with_array(array) gives the model's prediction"
            )
        return replace(self, array=array, canvas=None)

    def with_grid(self, grid: AngularGrid) -> Self:
        """The same room, rendered at other angles."""
        if not isinstance(grid, AngularGrid):
            raise TypeError(f"grid must be an AngularGrid, not {type(grid).__name__}")
        return replace(self, grid=grid)

    @property
    def feed_forward(self) -> "Field":
        """The field without anything that `adapt` added."""
        geometry = self.receiver, self.array, self.grid
        return Field(*geometry, self.anchors, renderer=self.renderer, backend=self.backend)

    @property
    def planes(self) -> tuple[Plane, ...]:
        """The reflecting planes that `adapt` found, if any."""
        return tuple(getattr(self.paths if self.blend is None else self.blend.paths, "planes", ()))

    @property
    def device(self) -> torch.device:
        return self.anchors.directions.device

    @property
    def frame(self) -> Frame:
        return self.anchors.frame

    @property
    def directions(self) -> Tensor:
        """[K, 3], unit vectors toward the anchors in the array's frame."""
        return self.anchors.directions

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one safetensors file."""
        storage.write_stage(path, _KIND, VERSION, replace(self, backend="auto"), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Field":
        """Read a file written by `save`, onto the CPU."""
        from corf_fast.field import version1

        header, tensors = storage.read_finite(path, _KIND, VERSION)
        with damaged(path):
            old = header["version"] == 1
            field = version1.read_field(header, tensors) if old else storage.rebuilt(cls, header, tensors)
            # Tensors that do not fit together fail here, where the error can name the file.
            field.with_variance(field.receiver.position + 1)
        return field

    def __repr__(self) -> str:
        parts = " + ".join(self.report.chosen) or "feed-forward"
        return f"<Field of {len(self.directions):,} anchors, {parts}: {self.array}, {self.grid}>"

    # From positions to arrivals.

    def offsets(self, positions: TensorLike) -> tuple[Tensor, tuple[int, ...]]:
        """The positions from the receiver, float64 [Q, 3] on the field's device, and their leading shape."""
        offsets, shape = as_queries(positions, self.receiver, self._pose[0])
        return offsets, shape

    @derived
    def _pose(self) -> tuple[Tensor, Tensor]:
        return moved(self.receiver.position, self.device), moved(self.receiver.rotation, self.device)

    def _arrivals(self, offsets: Tensor, variances: bool, refined: bool = True) -> Arrivals:
        points = (offsets @ self._pose[1]).to(self.anchors.directions.dtype)
        arrivals: Arrivals = self.anchors(points, variances, self.backend)
        return self.refined(offsets, arrivals) if refined else arrivals

    def refined(self, offsets: Tensor, arrivals: Arrivals) -> Arrivals:
        """The anchors' arrivals from `offsets` [Q, 3], with the power refinement if there is one."""
        if self.power is None:
            return arrivals
        return self.power((offsets @ self._pose[1]).float() / self.frame.scale, arrivals)

    # From arrivals to the elements.

    @derived
    def scan_array(self) -> AntennaArray:
        """The array whose steering vectors make the pictures."""
        return self.array if self.calibration is None else self.calibration.scan_array

    @derived
    def _wavenumbers(self) -> Tensor:
        """[3, N]: a unit direction times this is its phase at each element."""
        array = self.scan_array
        positions = array.positions - array.positions.detach().mean(0)
        return moved(positions.T * (2 * math.pi / array.wavelength), self.device)

    def _direct_snapshots(self, arrivals: Arrivals, calibrated: bool = True) -> Tensor:
        """complex [Q, N]: the direct paths at the elements."""
        amplitudes, directions = arrivals.direct_powers.sqrt()[:, None], arrivals.direct_directions
        if calibrated and self._anchor_responses is not None:
            assert self.calibration is not None
            return amplitudes * self.calibration(directions)
        wavenumbers = self._wavenumbers
        phases = directions.to(wavenumbers.dtype) @ wavenumbers
        return amplitudes * torch.complex(phases.cos(), phases.sin())

    @derived
    def _anchor_responses(self) -> Tensor | None:
        """complex [K, N], or None if they are the scanning array's steering vectors."""
        ideal = self.calibration is None or self.calibration.is_ideal
        return None if self.calibration is None or ideal else self.calibration(self.directions)

    @derived
    def _anchor_covariance(self) -> Callable[[Tensor], Tensor]:
        responses = self._anchor_responses
        if responses is None:
            return through_lags(self.scan_array, self.directions)
        return lambda powers: from_responses(responses, powers)

    @derived
    def _fused(self) -> FusedQuery | None:
        """The anchors and the direct path in one kernel, unless a stage comes between or is being fitted."""
        between = self.power is not None or self._anchor_responses is not None or self.renderer is not None
        if (
            between
            or self.directions.dtype is not torch.float32
            or any(t.requires_grad for t in self.buffers())
        ):
            return None
        return self.anchors.fused(self._pose[1], self._wavenumbers.T / (2 * math.pi))

    def covariance(self, offsets: Tensor) -> Tensor:
        """complex64 [Q, N, N]: the anchors and the direct path at the elements, for `offsets` [Q, 3]."""
        if fusable(offsets, self.backend) and self._fused is not None:
            powers, direct = self._fused(offsets)
            return direct.add_(self._anchor_covariance(powers))
        arrivals = self._arrivals(offsets, False)
        direct = self._direct_snapshots(arrivals).to(torch.complex64)
        anchors = self._anchor_covariance(arrivals.powers).to(torch.complex64)
        return torch.addcmul(anchors, direct[:, :, None], direct[:, None].conj())

    # From the elements to pictures.

    def render(self, arrivals: Arrivals, grid: AngularGrid | None = None) -> tuple[Tensor, Tensor | None]:
        """The spectra [Q, H, W] of arrivals at an ideal receiver, and their variance if they have any."""
        grid = grid or self.grid
        if self.renderer is not None and arrivals.variances is None:
            return self.renderer(arrivals, grid), None
        # As a covariance, each query's own direct path leaves the anchors' directions shared by the batch.
        direct = self._direct_snapshots(arrivals, calibrated=False)
        covariance = direct[..., :, None] * direct[..., None, :].conj()
        spectra, variance = render_mixture(
            *arrivals[:3], covariance, array=self.scan_array, grid=grid, backend=self.backend
        )
        if self.renderer is not None:
            spectra = self.renderer(arrivals, grid)
        return spectra, None if variance is None else variance + self.anchors.uncertainty_head.floor

    @derived
    def _canvas(self) -> Canvas:
        if self.canvas is None:
            return Canvas(self.scan_array, self.grid)
        same = self.canvas.array is self.scan_array
        return self.canvas if same else replace(self.canvas, array=self.scan_array)

    @derived
    def _ideal_scan(self) -> Scan:
        return self._canvas.scanner(self.directions, None, self.backend)

    @derived
    def _calibrated_scan(self) -> Scan:
        responses = self._anchor_responses
        return (
            self._ideal_scan
            if responses is None
            else self._canvas.scanner(self.directions, responses, self.backend)
        )

    @derived
    def _draw(self) -> Draw:
        return self._canvas.drawer(self.grid, self.device, self.backend)

    def in_power(self, arrivals: Arrivals) -> Tensor:
        """The normalised amplitudes [Q, C] on the canvas of arrivals that add in power, as in the paper."""
        return self._calibrated_scan(arrivals.powers, self._direct_snapshots(arrivals), None, True)

    def with_phase(self, arrivals: Arrivals, channels: Tensor, phase_only: bool) -> tuple[Tensor, Tensor]:
        """The amplitudes [Q, C] on the canvas to expect of channels [Q, N], and their squared error [Q]."""
        return amid_scatter(self._ideal_scan, arrivals.powers, *expected_snapshots(channels, phase_only))

    def on_canvas(self, offsets: Tensor, errors: bool) -> tuple[Tensor, Tensor | None]:
        """The amplitudes [Q, C] on the canvas, and their mean squared errors [Q] if they are asked for."""
        if self.blend is not None:
            return self._blended(self.blend, offsets, errors)
        weight = 0.0 if self.paths is None else self.paths.weight
        arrivals, error = self._arrivals(offsets, errors and weight < 1, refined=False), None
        if weight < 1:
            values = self.in_power(self.refined(offsets, arrivals))
            error = self._mean_variance(arrivals) if errors else None
        if self.paths is not None:
            coherent, missed = self.with_phase(arrivals, self.paths(offsets), self.paths.phase_only)
            values = coherent if weight == 1 else values.lerp(coherent.to(values.dtype), weight)
            error = missed if error is None else error.lerp(missed.to(error.dtype), weight)
        if self.local is not None:
            values, factor = self.local(offsets, values)
            error = None if error is None else error * factor
        return values, error * self.variance_scale if errors and error is not None else None

    def direct_path(self, offsets: Tensor) -> Tensor:
        """The normalised amplitudes [Q, C] on the canvas of free space, at an ideal receiver."""
        phases = normalize(offsets @ self._pose[1], dim=1) @ self._wavenumbers
        direct = torch.complex(phases.cos(), phases.sin()).to(torch.complex64)
        return min_max_normalised(
            self._canvas.amplitudes(direct[:, :, None] * direct[:, None].conj(), self.backend)
        )

    def _blended(self, blend: Blend, offsets: Tensor, errors: bool) -> tuple[Tensor, Tensor | None]:
        of_paths, of_interpolation, of_model, of_direct = blend.shares
        values, error = blend.level, None
        if blend.paths is not None:
            pictures, scatter = expected_picture(blend.paths, offsets, self._canvas, self.backend)
            values, error = values + of_paths * pictures, scatter
        if of_model or blend.radius or error is None:
            arrivals = self._arrivals(offsets, errors and (error is None or blend.radius > 0))
            plain = self.in_power(arrivals)
            values = values + of_model * plain
            if arrivals.variances is not None:
                plain_error = self._mean_variance(arrivals)
                error = plain_error if error is None else error
        if blend.interpolation is not None:
            values = values + of_interpolation * blend.interpolation(offsets)
        if of_direct:
            values = values + of_direct * self.direct_path(offsets)
        assert isinstance(values, Tensor)
        factor: Tensor | float = 1.0
        if self.local is not None:
            values, factor = self.local(offsets, values)
        error = (
            error**blend.sharpness * (self.variance_scale * factor) if errors and error is not None else None
        )
        if not blend.radius:
            return values, error
        reach = blend.reach(offsets)
        if error is not None:
            error = plain_error.maximum(error).lerp(error, reach)
        return plain.lerp(values, reach[:, None]), error

    def _mean_variance(self, arrivals: Arrivals) -> Tensor:
        variance = self.render(arrivals, self._canvas.grid)[1]
        assert variance is not None
        return variance.mean((1, 2))

    def _errors(self, offsets: Tensor) -> Tensor:
        blend = self.blend
        if blend is not None and blend.paths is not None and self.local is None and not blend.radius:
            return scattered_share(blend.paths(offsets)[0]) ** blend.sharpness * self.variance_scale
        if blend is None and self.paths is None and self.local is None:
            variance = self.render(self._arrivals(offsets, True, refined=False))[1]
            assert variance is not None
            return variance.mean((1, 2)) * self.variance_scale
        errors = self.on_canvas(offsets, True)[1]
        assert errors is not None
        return errors

    def _predict(self, offsets: Tensor, variances: bool) -> tuple[Tensor, Tensor | None]:
        if self.blend is None and self.paths is None and self.local is None:
            return self._predict_in_power(offsets, variances)
        if len(offsets) > (size := max(batch_size(self.grid), self._canvas.batch_size)):
            parts = [self._predict(part, variances) for part in offsets.split(size)]
            pictures, spreads = zip(*parts, strict=True)
            return torch.cat(pictures), torch.cat(spreads) if variances else None
        values, errors = self.on_canvas(offsets, variances)
        spectra = span_unit_range(*self._draw(values), self.backend)
        return spectra, spread_over_cells(errors, spectra) if variances and errors is not None else None

    def _predict_in_power(self, offsets: Tensor, variances: bool) -> tuple[Tensor, Tensor | None]:
        """The paper carries the feed-forward variance over to its adaptations unchanged."""
        if not variances and fusable(offsets, self.backend) and self._fused is not None:
            powers, direct = self._fused(offsets)
            return render_mixture(
                self.anchors.directions,
                powers,
                None,
                direct,
                array=self.scan_array,
                grid=self.grid,
                backend=self.backend,
            )
        arrivals = self._arrivals(offsets, variances, refined=False)
        if self.power is None and self._anchor_responses is None:
            spectra, variance = self.render(arrivals)
        else:
            whole = self if self.canvas is None else replace(self, canvas=None)
            spectra = whole.in_power(self.refined(offsets, arrivals)).unflatten(1, self.grid.shape)
            variance = self.render(arrivals)[1] if variances else None
        return (
            spectra,
            variance if variance is None or self.variance_scale == 1 else variance * self.variance_scale,
        )


def _in_full_precision(function: Callable[..., _Result], offsets: Tensor, *options: Any) -> _Result:
    """Phases of hundreds of radians do not survive autocast."""
    if not torch._C._is_any_autocast_enabled() and not torch.is_autocast_enabled("mps"):
        return function(offsets, *options)
    with torch.autocast(offsets.device.type, enabled=False):
        return function(offsets, *options)
