"""Local correction: interpolate, between nearby references, what the rest of the field misses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from corf_fast.adaptation.kriging import SETTINGS, Kriging
from corf_fast.adaptation.measurements import rows_in_memory, spread_evenly
from corf_fast.progress import progress
from corf_fast.scene import Scene
from corf_fast.scene.spectra import batch_size

MOST_REFERENCES = 8192
_SAMPLED_CELLS = 384
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_RIDGE = 1e-7
# Tuning also predicts some references across a gap, up to this share of their spread, or it would learn
# nothing of how to fade.
_GAP_TRIALS = 48
_WIDEST_GAP = 0.5


def _sample(values: Tensor) -> Tensor:
    """[n, H W] -> [n, C], at cells that fall in step with no grid's rows."""
    return values[:, (torch.arange(_SAMPLED_CELLS).double() * _GOLDEN_RATIO % 1 * values.shape[1]).long()]


@dataclass(frozen=True, eq=False)
class LocalCorrection:
    """The references' values, as `coefficients` [M, r] of `patterns` [r, H W], and how to weigh them.

    Attributes:
        residual: whether the values are the field's errors, to add to it, or the measured spectra, to
            replace it with. Either way the field is all that remains far from every reference.
        exponent: the field's variance is multiplied by the share that the process leaves, to this power.
    """

    kriging: Kriging
    settings: Tensor
    coefficients: Tensor
    patterns: Tensor
    residual: bool
    exponent: float = 1.0

    def __call__(
        self, positions: Tensor, spectra: Tensor, beyond: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Correct the field's spectra [Q, H, W] at positions [Q, 3]. Also gives the variances' factor [Q]."""
        near = self.kriging.neighbours(positions, beyond)
        weights, remaining = (part.float() for part in self.kriging.weights(self.settings, near))
        mixture = (weights[:, None] @ self.coefficients[near.rows])[:, 0]
        kept = (
            spectra.flatten(1) if self.residual else spectra.flatten(1) * (1 - weights.sum(1, keepdim=True))
        )
        return torch.addmm(kept, mixture, self.patterns).view_as(spectra), remaining**self.exponent

    def tensors(self) -> dict[str, Tensor]:
        """For a file."""
        return {
            "points": self.kriging.points,
            "settings": self.settings,
            "coefficients": self.coefficients,
            "patterns": self.patterns.half(),
            "residual": torch.tensor(self.residual),
            "exponent": torch.tensor(self.exponent, dtype=torch.float64),
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `tensors`."""
        points, patterns = tensors["points"], tensors["patterns"].float()
        coefficients = tensors["coefficients"].reshape(len(points), len(patterns))
        return cls(
            Kriging(points, coefficients @ _sample(patterns)),
            tensors["settings"].reshape(SETTINGS),
            coefficients,
            patterns,
            bool(tensors["residual"]),
            float(tensors["exponent"]),
        )


class LocalFit(NamedTuple):
    """A correction, and its mean PSNR in dB on the references left out in tuning it, across gaps too."""

    correction: LocalCorrection
    psnr: float


def _compress(
    scene: Scene, rows: Tensor, field: Callable[[Tensor], Tensor] | None, show_progress: bool
) -> tuple[Tensor, Tensor]:
    """The rows' values as coefficients [M, r] of r of them [r, H W]. Up to 256, that is all of them."""

    def values(part: Tensor) -> Tensor:
        spectra = scene.spectra[part]
        return (spectra if field is None else spectra - field(scene.positions_of(part))).flatten(1)

    # Rounding here makes the saved field equal this one.
    patterns = values(rows[spread_evenly(len(rows), rows_in_memory(scene.grid))]).half().float()
    identity = torch.eye(len(patterns))
    if len(rows) == len(patterns):
        return identity, patterns
    precise = patterns.double()
    gram = precise @ precise.T
    dual = torch.linalg.solve(gram + (_RIDGE * gram.trace() + 1e-12) * identity, precise).float().T
    parts = rows.split(batch_size(scene.grid))
    batches = progress(parts, "reading references") if show_progress else parts
    return torch.cat([values(part) @ dual for part in batches]), patterns


def fit_local(
    scene: Scene,
    field: Callable[[Tensor], Tensor] | None,
    positions: Tensor,
    measured: Tensor,
    expected: Tensor,
    show_progress: bool,
) -> LocalFit:
    """Interpolate the errors of `field` at the scene's references or, given None, their spectra.

    It is tuned on some of them, at `positions` [P, 3], where `measured` [P, H, W] is to be predicted and the
    field, had it not seen them, gives `expected` [P, H, W].
    """
    rows = scene.reference[spread_evenly(len(scene.reference), MOST_REFERENCES)]
    coefficients, patterns = _compress(scene, rows, field, show_progress)
    kriging, count = Kriging(scene.positions_of(rows), coefficients @ _sample(patterns)), len(positions)

    across = spread_evenly(count, min(_GAP_TRIALS, count // 3))
    spread = (positions - positions.mean(0)).norm(dim=1).median()
    gaps = _WIDEST_GAP * spread * torch.linspace(0.25, 1, len(across), dtype=torch.float64)
    trials = torch.cat([torch.arange(count), across])
    near = kriging.neighbours(positions[trials], torch.cat([gaps.new_zeros(count), gaps]))

    wanted, base = (_sample(spectra.flatten(1))[trials, None] for spectra in (measured, expected))
    offered = kriging.samples[near.rows] - (base if field is None else 0)
    terms = torch.cat([offered, wanted - base], dim=1).double()
    settings, errors = kriging.tune(near, terms @ terms.mT / _SAMPLED_CELLS)
    correction = LocalCorrection(kriging, settings, coefficients, patterns, field is not None)
    return LocalFit(correction, float(-10 * errors.log10().mean()))
