"""A model conditioned on one room: positions in, arrivals and spectra out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from corf_fast.kernels import Backend
from corf_fast.model.frame import Frame
from corf_fast.model.heads import Layers, RoomPowers, RoomUncertainty
from corf_fast.model.learned_renderer import render_learned
from corf_fast.rendering import render_mixture
from corf_fast.rendering.arguments import TensorLike
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.scene import as_positions
from corf_fast.scene.pose import Pose
from corf_fast.scene.spectra import batch_size


class Arrivals(NamedTuple):
    """What reaches the array from Q transmitters, in the array's frame. Powers share an arbitrary unit.

    Attributes:
        directions: [K, 3], unit vectors toward the anchors, the same for every query.
        powers: [Q, K], their mean powers.
        variances: [Q, K], the calibrated variances of those powers, or None if they were not asked for.
        direct_directions: [Q, 3], unit vectors toward the transmitters.
        direct_powers: [Q], the direct paths' powers, which are certain.
    """

    directions: Tensor
    powers: Tensor
    variances: Tensor | None
    direct_directions: Tensor
    direct_powers: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """What `CoRF.condition` returns. It holds all that it needs, so the model may change or go afterwards.

    Positions are [Q, 3] in world metres. Results are on the field's device, and differentiable in them.
    """

    receiver: Pose
    array: AntennaArray
    grid: AngularGrid
    frame: Frame
    directions: Tensor
    direct_power: Tensor
    power_head: RoomPowers
    uncertainty_head: RoomUncertainty
    renderer: Layers
    backend: Backend = "auto"

    def __call__(self, positions: TensorLike) -> Tensor:
        """Min-max normalised spectra [Q, H, W]."""
        return self.render(self.arrivals(positions, variances=False))[0]

    def with_variance(self, positions: TensorLike) -> tuple[Tensor, Tensor]:
        """The spectra [Q, H, W], and each cell's predictive variance [Q, H, W]."""
        spectra, variance = self.render(self.arrivals(positions))
        assert variance is not None
        return spectra, variance

    def uncertainty(self, positions: TensorLike) -> Tensor:
        """The mean of each spectrum's variance, which is its expected squared error: [Q]."""
        batches = as_positions(positions, self.receiver, "query position").split(batch_size(self.grid))
        return torch.cat([self.with_variance(batch)[1].mean((1, 2)) for batch in batches])

    def arrivals(self, positions: TensorLike, *, variances: bool = True) -> Arrivals:
        """The propagation behind the spectra."""
        points = self.receiver.to_array(as_positions(positions, self.receiver, "query position"))
        points = points.to(self.directions)
        with torch.autocast(points.device.type, enabled=False):
            features = self.frame.embed(points, self.power_head.octaves)
            powers = self.power_head(features, self.backend)
            spread = self.uncertainty_head(features, powers) if variances else None
        direct_powers = self.direct_power.expand(len(points))
        return Arrivals(self.directions, powers, spread, normalize(points, dim=1), direct_powers)

    def render(self, arrivals: Arrivals) -> tuple[Tensor, Tensor | None]:
        """The spectra [Q, H, W] of these arrivals, and their predictive variance if they have variances."""
        if self.renderer and arrivals.variances is None:
            return self._render_learned(arrivals), None
        # As a covariance, each query's own direct path leaves the anchors' directions shared by the batch.
        steering = self.array.steering(arrivals.direct_directions.double())
        direct = (arrivals.direct_powers[:, None] * steering)[:, :, None] * steering[:, None].conj()
        spectra, variance = render_mixture(
            *arrivals[:3], direct, array=self.array, grid=self.grid, backend=self.backend
        )
        if self.renderer:
            spectra = self._render_learned(arrivals)
        return spectra, None if variance is None else variance + self.uncertainty_head.floor

    def _render_learned(self, arrivals: Arrivals) -> Tensor:
        anchors, direct = arrivals[:2], arrivals[3:]
        return render_learned(self.renderer, *anchors, *direct, self.grid)

    def with_array(self, array: AntennaArray) -> Self:
        """The same room as another array at the same pose would see it."""
        if not isinstance(array, AntennaArray):
            raise TypeError(f"array must be an AntennaArray, not {type(array).__name__}")
        if self.renderer:
            raise ValueError("a learned renderer knows only the array that it was trained on")
        return replace(self, array=array)

    def with_grid(self, grid: AngularGrid) -> Self:
        """The same room, rendered at other angles."""
        if not isinstance(grid, AngularGrid):
            raise TypeError(f"grid must be an AngularGrid, not {type(grid).__name__}")
        return replace(self, grid=grid)

    def to(self, device: torch.device | str) -> Self:
        """A copy on this device that shares no memory, and no gradient, with the model."""
        copies = {name: tensor.detach().to(device, copy=True) for name, tensor in self.tensors().items()}
        return self.from_tensors(copies, self.receiver, self.array, self.grid, self.backend)

    def tensors(self) -> dict[str, Tensor]:
        """Everything but receiver, array and grid. Saved fields hold these names, so they must not change."""
        parts = {"frame": self.frame, "power": self.power_head, "uncertainty": self.uncertainty_head}
        named = {
            f"{part}.{name}": value for part, owner in parts.items() for name, value in vars(owner).items()
        }
        named |= {"directions": self.directions, "direct_power": self.direct_power, "renderer": self.renderer}
        flat: dict[str, Tensor] = {}
        for name, value in named.items():
            flat |= (
                {name: value}
                if isinstance(value, Tensor)
                else {f"{name}.{i}": v for i, v in enumerate(value)}
            )
        return flat

    @classmethod
    def from_tensors(
        cls,
        tensors: Mapping[str, Tensor],
        receiver: Pose,
        array: AntennaArray,
        grid: AngularGrid,
        backend: Backend = "auto",
    ) -> Self:
        """The inverse of `tensors`. A missing name raises `KeyError`."""

        def pick(part: str, *names: str) -> list[Tensor]:
            return [tensors[f"{part}.{name}"] for name in names]

        def layers(part: str) -> Layers:
            count = sum(name.startswith(f"{part}.") for name in tensors)
            return tuple(pick(part, *map(str, range(count))))

        return cls(
            receiver,
            array,
            grid,
            Frame(*pick("frame", "level", "view", "scale")),
            tensors["directions"],
            tensors["direct_power"],
            RoomPowers(layers("power.layers"), *pick("power", "anchor_terms", "weights", "bias")),
            RoomUncertainty(
                layers("uncertainty.layers"), *pick("uncertainty", "anchors", "offsets", "floor")
            ),
            layers("renderer"),
            backend,
        )

    def __repr__(self) -> str:
        return f"<Field of {len(self.directions):,} anchors: {self.array}, {self.grid}>"
