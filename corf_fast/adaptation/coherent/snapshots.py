"""Recover the element phases behind a spectrum.

A single snapshot x gives a spectrum's lags as its autocorrelation. In two dimensions that fixes x up to a
common phase and, on an array that is symmetric about its centre, up to its twin: x reversed and conjugated.
"""

import numpy as np
import torch
from torch import Tensor

from corf_fast.adaptation.coherent.images import phasor
from corf_fast.rendering.geometry import AngularGrid, AntennaArray
from corf_fast.rendering.lags import LagBasis

_STARTS = 4
_ATTEMPTS = 6
_STEPS = 18
# The squared misfit of the lags, relative to their size, below which a snapshot explains its spectrum.
_SOLVED = 2e-4


def recover_twins(spectra: Tensor, array: AntennaArray, grid: AngularGrid) -> tuple[np.ndarray, bool]:
    """The two snapshots [M, 2, N] of unit modulus behind each of spectra [M, H, W].

    Also tells whether the spectra were made from phases alone, or kept the elements' magnitudes.
    """
    basis = LagBasis(array, grid)
    lags = basis.fit(spectra).lags
    single = torch.eye(lags.shape[1], dtype=lags.dtype)
    forms = basis.covariance(torch.cat([single, 1j * single[1:]]))
    forms = forms / forms.norm(dim=(1, 2), keepdim=True)
    covariances = basis.covariance(lags / lags[:, :1].real.clamp_min(1e-12))
    targets = (covariances.flatten(1) @ forms.flatten(1).mH).real.float().numpy()
    snapshots, misfit = _solve(forms.cfloat().numpy(), targets, magnitudes=False, attempts=1)
    phase_only = bool(np.quantile(misfit, 0.25) < 10 * _SOLVED)
    retry = np.flatnonzero(misfit > _SOLVED)
    again, new_misfit = _solve(forms.cfloat().numpy(), targets[retry], not phase_only, _ATTEMPTS)
    better = new_misfit < misfit[retry]
    snapshots[retry[better]] = phasor(np.angle(again[better]))
    return np.stack([snapshots, _twin(snapshots, array)], axis=1), phase_only


def _twin(snapshots: np.ndarray, array: AntennaArray) -> np.ndarray:
    centred = array.positions.detach().cpu().double()
    centred = centred - centred.mean(0)
    miss, opposite = torch.cdist(centred, -centred).min(1)
    return snapshots[:, opposite.numpy()].conj() if miss.max() < 0.01 * array.wavelength else snapshots


def _solve(
    forms: np.ndarray, targets: np.ndarray, magnitudes: bool, attempts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Snapshots x [M, N] with xᴴ forms[l] x = targets[m, l], from random starts, and their misfits [M]."""
    rng, elements = np.random.default_rng(attempts), forms.shape[-1]
    best, misfit = np.ones((len(targets), elements), np.complex64), np.full(len(targets), np.inf)
    for _ in range(attempts):
        rows = np.flatnonzero(misfit > _SOLVED)
        if not len(rows):
            break
        # Every reference has the same starts, so that its result does not depend on their order.
        starts = np.tile(phasor(rng.uniform(0, 2 * np.pi, (_STARTS, elements))), (len(rows), 1))
        found, errors = _descend(forms, targets[rows].repeat(_STARTS, axis=0), starts, magnitudes)
        winners = np.arange(len(rows)) * _STARTS + errors.reshape(-1, _STARTS).argmin(1)
        better = errors[winners] < misfit[rows]
        best[rows[better]], misfit[rows[better]] = found[winners[better]], errors[winners[better]]
    return best, misfit


def _descend(
    forms: np.ndarray, targets: np.ndarray, x: np.ndarray, magnitudes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg-Marquardt on the phases of x [B, N], and on their magnitudes too if asked."""
    elements = x.shape[1]
    for step in range(_STEPS + 1):
        turn = x / (np.abs(x) + 1e-12)
        products = (x @ forms.reshape(-1, elements).T).reshape(len(x), -1, elements) * turn.conj()[:, None]
        residual = targets - np.einsum("bln,bn->bl", products.real, np.abs(x))
        error = np.square(residual).sum(1)
        if step == _STEPS:
            break
        jacobian = 2 * (np.concatenate([products.imag, products.real], 2) if magnitudes else products.imag)
        damping = (0.01 + 0.05 * error)[:, None, None] * np.eye(jacobian.shape[2], dtype=np.float32)
        transposed = jacobian.swapaxes(1, 2)
        change = np.linalg.solve(transposed @ jacobian + damping, transposed @ residual[..., None])[..., 0]
        if magnitudes:
            x = x + turn * (1j * change[:, :elements] + change[:, elements:])
        else:
            x = x * phasor(change)
    return x, error / np.square(targets).sum(1)
