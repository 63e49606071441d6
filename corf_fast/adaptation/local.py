"""Local correction: interpolate, between nearby references, what the rest of the field misses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from corf_fast.adaptation.kriging import SETTINGS, Kriging
from corf_fast.adaptation.measurements import spread_evenly
from corf_fast.progress import progress
from corf_fast.scene import Scene
from corf_fast.spectra import batch_size

MOST_REFERENCES = 8192
_PATTERN_BATCHES = 4
_LEAST_PATTERNS = 32
_TUNING_CELLS = 512
_RIDGE = 1e-7
# Tuning also predicts some references across a gap, up to this share of their spread, or it would learn nothing
# of how to fade.
_GAP_TRIALS = 48
_WIDEST_GAP = 0.5


@dataclass(frozen=True, eq=False)
class LocalCorrection:
    """The references' values, as `coefficients` [M, r] of `patterns` [r, H W], and how to weigh them.

    Attributes:
        residual: whether the values are the field's errors, to add to it, or the measured spectra, to
            replace it with. Either way the field is all that remains far from every reference.
        power: the field's variance is multiplied by the share that the process leaves, to this power.
    """

    kriging: Kriging
    settings: Tensor
    coefficients: Tensor
    patterns: Tensor
    residual: bool
    power: float = 1.0

    def __call__(
        self, positions: Tensor, spectra: Tensor, beyond: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Correct the field's spectra [Q, H, W] at world positions [Q, 3]. Also returns their variances' factor [Q]."""
        rows, ignored = self.kriging.neighbours(positions, beyond)
        weights, remaining = (
            part.float() for part in self.kriging.weights(self.settings, positions, rows, ignored)
        )
        if not self.residual:
            spectra = spectra * (1 - weights.sum(1))[:, None, None]
        mixture = (weights[:, None] @ self.coefficients[rows])[:, 0]
        return torch.addmm(spectra.flatten(1), mixture, self.patterns).view_as(spectra), remaining**self.power

    def tensors(self) -> dict[str, Tensor]:
        """For a file."""
        return {
            "points": self.kriging.points,
            "settings": self.settings,
            "coefficients": self.coefficients,
            "patterns": self.patterns.half(),
            "residual": torch.tensor(self.residual),
            "power": torch.tensor(self.power, dtype=torch.float64),
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `tensors`."""
        points, patterns = tensors["points"], tensors["patterns"].float()
        coefficients = tensors["coefficients"].reshape(len(points), len(patterns))
        settings, residual, power = (
            tensors["settings"].reshape(SETTINGS),
            tensors["residual"],
            tensors["power"],
        )
        return cls(Kriging(points), settings, coefficients, patterns, bool(residual), float(power))


class LocalFit(NamedTuple):
    """A correction, and its mean PSNR in dB on the references left out in tuning it, across gaps too."""

    correction: LocalCorrection
    psnr: float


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

    def values(part: Tensor) -> Tensor:
        spectra = scene.spectra[part]
        return (spectra if field is None else spectra - field(scene.positions_of(part))).flatten(1)

    size = batch_size(scene.grid)
    # Rounding here makes the saved field equal this one.
    patterns = (
        values(rows[spread_evenly(len(rows), max(_PATTERN_BATCHES * size, _LEAST_PATTERNS))]).half().float()
    )
    coefficients = torch.eye(len(patterns))
    if len(rows) > len(patterns):
        gram = patterns.double() @ patterns.double().T
        inverse = torch.linalg.inv(gram + (_RIDGE * gram.trace() + 1e-12) * coefficients)
        batches = progress(rows.split(size), "reading references") if show_progress else rows.split(size)
        coefficients = torch.cat(
            [((values(part) @ patterns.T).double() @ inverse).float() for part in batches]
        )

    kriging, across = (
        Kriging(scene.positions_of(rows)),
        spread_evenly(len(positions), min(_GAP_TRIALS, len(positions) // 3)),
    )
    spread = (positions - positions.mean(0)).norm(dim=1).median()
    gaps = _WIDEST_GAP * spread * torch.linspace(0.25, 1, len(across), dtype=torch.float64)
    trials = torch.cat([torch.arange(len(positions)), across])
    neighbours, ignored = kriging.neighbours(
        positions[trials], torch.cat([gaps.new_zeros(len(positions)), gaps])
    )

    cells = torch.randperm(patterns.shape[1], generator=torch.Generator().manual_seed(0))[:_TUNING_CELLS]
    wanted, base = (spectra.flatten(1)[:, cells][trials, None] for spectra in (measured, expected))
    offered = (coefficients @ patterns[:, cells])[neighbours] - (base if field is None else 0)
    terms = torch.cat([offered, wanted - base], dim=1).double()
    settings, errors = kriging.tune(positions[trials], neighbours, ignored, terms @ terms.mT / len(cells))
    correction = LocalCorrection(kriging, settings, coefficients, patterns, field is not None)
    return LocalFit(correction, float(-10 * errors.log10().mean()))
