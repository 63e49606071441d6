"""Fitting the local correction: its references' values, and the Gaussian process that weighs them."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import pad

from corf_fast.adaptation.measurements import rows_in_memory, spread_evenly
from corf_fast.field import Field
from corf_fast.field.render.canvas import Canvas
from corf_fast.field.render.kriging import SETTINGS, Kriging, Neighbours, Process
from corf_fast.field.render.local import LagValues, LocalCorrection, PictureValues, sample_cells
from corf_fast.field.render.sketch import Sketch
from corf_fast.progress import progress
from corf_fast.scene import Scene
from corf_fast.scene.spectra import batch_size

MOST_REFERENCES = 8192
_RIDGE = 1e-7
_ITERATIONS = 20
# A Gaussian prior on the settings. The data set its mean for the fine scale.
_PRIOR_MEAN = (0.0, -5.0, 0.0, 0.0, *[0.0] * 6)
_PRIOR_PRECISION = (0.05, 0.02, 0.1, 0.3, *[6.0] * 6)
# Tuning also predicts some references across a gap, up to this share of their spread, or it would learn
# nothing of how to fade.
_GAP_TRIALS = 48
_WIDEST_GAP = 0.5


class LocalFit(NamedTuple):
    """A correction, and its mean PSNR in dB on the references left out in tuning it, across gaps too."""

    correction: LocalCorrection
    psnr: float


def _values(
    scene: Scene, canvas: Canvas, rows: Tensor, field: Field | None, show_progress: bool
) -> LagValues | PictureValues:
    """The rows' spectra, less the field's if there is one."""

    def read(part: Tensor) -> list[Tensor]:
        measured = canvas.read(scene.spectra[part])
        if field is None:
            return [measured]
        return [measured, field.on_canvas(field.offsets(scene.positions_of(part))[0], False)[0].float()]

    def difference(part: Tensor) -> Tensor:
        measured, *expected = read(part)
        return measured - expected[0] if expected else measured

    parts = rows.split(batch_size(scene.grid))
    batches = progress(parts, "reading references") if show_progress else parts
    if isinstance(canvas, Sketch):
        kinds = zip(*map(read, batches), strict=True)
        return LagValues(canvas, *(canvas.pack(torch.cat(kind)) for kind in kinds))
    # Up to 256 references are the patterns, and any more are mixtures of those.
    patterns = difference(rows[spread_evenly(len(rows), rows_in_memory(scene.grid))]).half()
    identity = torch.eye(len(patterns))
    if len(rows) == len(patterns):
        return PictureValues(identity, patterns)
    precise = patterns.double()
    gram = precise @ precise.T
    dual = torch.linalg.solve(gram + (_RIDGE * gram.trace() + 1e-12) * identity, precise).float().T
    return PictureValues(torch.cat([difference(part) @ dual for part in batches]), patterns)


@torch.enable_grad()
def _tune(points: Tensor, samples: Tensor, near: Neighbours, grams: Tensor) -> tuple[Tensor, Tensor]:
    """The settings with the best PSNR on left-out queries, and the squared errors [Q] that they leave.

    `grams` [Q, k + 1, k + 1] are mean products of what each neighbour offers and, last, what is wanted.
    """
    prior, precision = (torch.tensor(v, dtype=torch.float64) for v in (_PRIOR_MEAN, _PRIOR_PRECISION))
    prior[0] = near.offsets.norm(dim=2)[near.noise == 0].quantile(0.25).clamp_min(1e-6).log()
    start = Kriging(points, samples, prior)
    noise = start.doubted(start.process.kernel(near.offsets), near)

    def errors(weights: Tensor) -> Tensor:
        weights = pad(weights, (0, 1), value=-1)
        return (weights[:, None] @ grams @ weights[:, :, None]).flatten().clamp_min(1e-9)

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        settings = torch.tensor(values, requires_grad=True)
        process = Process(settings)
        loss = errors(process.solve(process.kernel(near.offsets), noise)).log().sum()
        loss = loss + (precision * (settings - prior).square()).sum()
        return loss.item(), torch.autograd.grad(loss, settings)[0].numpy()

    bounds = [(centre - 6, centre + 6) for centre in prior.tolist()]
    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    best = torch.from_numpy(minimize(objective, prior.numpy(), jac=True, bounds=bounds, options=options).x)
    return best, errors(Kriging(points, samples, best).weights(near)[0])


def fit_local(
    scene: Scene,
    canvas: Canvas,
    field: Field | None,
    offsets: Tensor,
    measured: Tensor,
    expected: Tensor,
    show_progress: bool,
) -> LocalFit:
    """Interpolate the errors of `field` at the scene's references or, given None, their spectra.

    It is tuned on some of them, at `offsets` [P, 3], where `measured` [P, C] is to be predicted and the
    field, had it not seen them, gives `expected` [P, C].
    """
    rows, count = scene.reference[spread_evenly(len(scene.reference), MOST_REFERENCES)], len(offsets)
    values = _values(scene, canvas, rows, field, show_progress)
    points = scene.positions_of(rows) - scene.receiver.position

    across = spread_evenly(count, min(_GAP_TRIALS, count // 3))
    spread = (offsets - offsets.mean(0)).norm(dim=1).median()
    gaps = _WIDEST_GAP * spread * torch.linspace(0.25, 1, len(across), dtype=torch.float64)
    trials = torch.cat([torch.arange(count), across])
    untuned = Kriging(points, values.samples, points.new_zeros(SETTINGS))
    near = untuned.neighbours(offsets[trials], torch.cat([gaps.new_zeros(count), gaps]))

    if isinstance(canvas, Sketch):
        shares = canvas.shares.double()
    else:
        measured, expected = sample_cells(measured), sample_cells(expected)
        shares = points.new_tensor(1 / measured.shape[1])
    wanted, base = measured[trials, None], expected[trials, None]
    offered = values.samples[near.rows] - (base if field is None else 0)
    terms = torch.cat([offered, wanted - base], dim=1).double()
    settings, errors = _tune(points, values.samples, near, terms * shares @ terms.mT)
    return LocalFit(
        LocalCorrection(points, settings, values, field is not None), float(-10 * errors.log10().mean())
    )
