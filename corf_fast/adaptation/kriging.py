"""Gaussian-process weights over position, from a few neighbours of each query.

The kernel has a fine and a middle scale under one learned metric, both Matérn 3/2, and a constant. The
weights fade out where the nearest reference is further off than the references are wide. Each query uses its
nearest references and a few landmarks that span them all, so its cost does not grow with their number.

A spectrum changes abruptly across a fade, which no stationary kernel knows. So a second pass treats as noisy
the neighbours whose values are unlike the first pass's estimate.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

_NEAREST = 20
_LANDMARKS = 12
_MIDDLE_SCALE = 5.0
_LEAST_NOISE = 1e-5
_UNLIKENESS_NOISE = 0.3
_LEFT_OUT_NOISE = 1e8
_ITERATIONS = 20
# The log of the fine scale in metres, the log noise, the logits of the middle and constant parts' shares,
# and the log metric's upper triangle. The data set the prior's mean for the fine scale.
_PRIOR_MEAN = (0.0, -5.0, 0.0, 0.0, *[0.0] * 6)
_PRIOR_PRECISION = (0.05, 0.02, 0.1, 0.3, *[6.0] * 6)
SETTINGS = len(_PRIOR_MEAN)


class Neighbours(NamedTuple):
    """The references `rows` [Q, k] of each query, their `offsets` [Q, k, 3] and added `noise` [Q, k]."""

    rows: Tensor
    offsets: Tensor
    noise: Tensor


class Kriging:
    """Interpolation among references at `points`, float64 [M, 3], with `samples` [M, C] of their values."""

    def __init__(self, points: Tensor, samples: Tensor) -> None:
        self.points, self.samples = points, samples
        self._variance = float(samples.var(0).mean()) + 1e-12
        chosen, gaps = [], (points - points.mean(0)).norm(dim=1)
        self._width = max(2 * float(gaps.max()), 1e-3)
        for _ in range(min(_LANDMARKS, len(points) - 1)):
            chosen.append(int(gaps.argmax()))
            gaps = gaps.minimum((points - points[chosen[-1]]).norm(dim=1))
            gaps[chosen] = -1
        self._landmarks = torch.tensor(chosen, dtype=torch.long)
        self._others = (gaps >= 0).nonzero()[:, 0]
        self._tree = KDTree(points[self._others].numpy())

    def neighbours(self, queries: Tensor, beyond: Tensor | None = None) -> Neighbours:
        """Those of queries [Q, 3]. Cross-validation leaves out the ones within `beyond` [Q] metres."""
        count = min(_NEAREST, len(self._others))
        if beyond is None:
            nearest = torch.from_numpy(self._tree.query(queries.numpy(), range(1, count + 1))[1])
            beyond = queries.new_full((len(queries),), -1)
        else:
            distances = (queries[:, None] - self.points[self._others]).norm(dim=2)
            distances[distances <= beyond[:, None]] = math.inf
            nearest = distances.topk(count, largest=False)[1]
        rows = torch.cat([self._landmarks.expand(len(queries), -1), self._others[nearest]], dim=1)
        offsets = self.points[rows] - queries[:, None]
        return Neighbours(rows, offsets, _LEFT_OUT_NOISE * (offsets.norm(dim=2) <= beyond[:, None]))

    def weights(self, settings: Tensor, near: Neighbours) -> tuple[Tensor, Tensor]:
        """The neighbours' weights [Q, k], and the share [Q] of the prior variance that remains."""
        kernel = self._kernel(settings, near)
        weights, remaining = _solve(kernel, settings, self._doubted(kernel, settings, near))
        fade = (-((near.offsets.norm(dim=2).amin(1) / self._width) ** 4)).exp()
        return weights * fade[:, None], 1 - fade * (1 - remaining)

    def _kernel(self, settings: Tensor, near: Neighbours) -> Tensor:
        """[Q, k + 1, k + 1], with the query last."""
        offsets = pad(near.offsets, (0, 0, 0, 1))
        triangle = settings.new_zeros(3, 3).index_put(tuple(torch.triu_indices(3, 3)), settings[4:])
        metric = torch.matrix_exp((triangle + triangle.T) / 2 - settings[0] * torch.eye(3))
        fine = (3 * _squared_distances(offsets @ metric) + 1e-12).sqrt()
        middle, shares = fine / _MIDDLE_SCALE, pad(settings[2:4], (1, 0)).softmax(0)
        return shares[0] * (1 + fine) * (-fine).exp() + shares[1] * (1 + middle) * (-middle).exp() + shares[2]

    @torch.no_grad()
    def _doubted(self, kernel: Tensor, settings: Tensor, near: Neighbours) -> Tensor:
        """The neighbours' noise [Q, k] for the second pass."""
        values = self.samples[near.rows]
        estimate = _solve(kernel, settings, near.noise)[0].float()[:, None] @ values
        unlike = (values - estimate).square().mean(2) / self._variance
        least = (unlike + near.noise).amin(1, keepdim=True)
        return near.noise + _UNLIKENESS_NOISE * (unlike - least).square()

    @torch.enable_grad()
    def tune(self, near: Neighbours, grams: Tensor) -> tuple[Tensor, Tensor]:
        """The settings with the best PSNR on left-out queries, and the squared errors [Q] that they leave.

        `grams` [Q, k + 1, k + 1] are mean products of what each neighbour offers and, last, what is wanted.
        """
        prior, precision = (torch.tensor(v, dtype=torch.float64) for v in (_PRIOR_MEAN, _PRIOR_PRECISION))
        prior[0] = near.offsets.norm(dim=2)[near.noise == 0].quantile(0.25).clamp_min(1e-6).log()
        noise = self._doubted(self._kernel(prior, near), prior, near)

        def errors(weights: Tensor) -> Tensor:
            weights = pad(weights, (0, 1), value=-1)
            return (weights[:, None] @ grams @ weights[:, :, None]).flatten().clamp_min(1e-9)

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            settings = torch.tensor(values, requires_grad=True)
            loss = errors(_solve(self._kernel(settings, near), settings, noise)[0]).log().sum()
            loss = loss + (precision * (settings - prior).square()).sum()
            return loss.item(), torch.autograd.grad(loss, settings)[0].numpy()

        bounds = [(centre - 6, centre + 6) for centre in prior.tolist()]
        options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
        best = torch.from_numpy(
            minimize(objective, prior.numpy(), jac=True, bounds=bounds, options=options).x
        )
        return best, errors(self.weights(best, near)[0])


def _solve(kernel: Tensor, settings: Tensor, added_noise: Tensor) -> tuple[Tensor, Tensor]:
    noise, cross = settings[1].exp() + _LEAST_NOISE, kernel[:, -1, :-1]
    weights = torch.linalg.solve(kernel[:, :-1, :-1] + (noise + added_noise).diag_embed(), cross)
    return weights, (1 - (weights * cross).sum(1) / (1 + noise)).clamp(0, 1)


def _squared_distances(points: Tensor) -> Tensor:
    """[Q, k, 3] -> [Q, k, k]."""
    squares = points.square().sum(2)
    return torch.baddbmm(squares[:, :, None] + squares[:, None], points, points.mT, alpha=-2).clamp_min(0)
