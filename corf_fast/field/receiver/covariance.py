"""The covariance Σ_k m_k a_k a_kᴴ that K anchors of powers m give the elements."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from corf_fast.rendering.geometry import AntennaArray
from corf_fast.rendering.lags import lags_of

_WEIGHTED_ENTRIES = 2**21  # In one temporary, 8 MB.
_MOST_TABLE_ENTRIES = 2**24


def from_responses(responses: Tensor, powers: Tensor) -> Tensor:
    """Complex responses a [K, N] and powers [Q, K] -> complex [Q, N, N]."""
    # In real and imaginary parts it is a real matrix product, which is several times faster.
    parts = torch.cat([responses.real, responses.imag], dim=1).T.contiguous()
    batches = powers.split(max(1, _WEIGHTED_ENTRIES // parts.numel()))
    moments = torch.cat([(parts.detach() * batch[:, None]) @ parts.T for batch in batches])
    if parts.requires_grad:  # By symmetry the detached factor's gradient is the other's, transposed.
        moments = moments + (moments - moments.detach()).mT
    (real_real, real_imag), (imag_real, imag_imag) = (half.chunk(2, 2) for half in moments.chunk(2, 1))
    return torch.complex(real_real + imag_imag, imag_real - real_imag)


def through_lags(array: AntennaArray, directions: Tensor) -> Callable[[Tensor], Tensor]:
    """The same for the array's steering vectors toward unit directions [K, 3], as a function of the powers.

    Pairs of elements with one difference share their entry, so a 4x4 array needs 49 sums and not 512.
    """
    differences, _, lag_of_pair = lags_of(array)
    count = len(differences)
    if 2 * count * len(directions) > _MOST_TABLE_ENTRIES:
        return partial(from_responses, array.steering(directions))
    phases = directions @ (differences.T * (2 * math.pi / array.wavelength)).to(directions)
    table = torch.cat([phases.cos(), phases.sin()], dim=1).T.contiguous().T
    signed = lag_of_pair - (count - 1)
    entries = torch.stack([signed.abs(), count + signed.abs()], dim=2).flatten().to(directions.device)
    signs = torch.stack([torch.ones_like(signed), signed.sign()], dim=2).to(directions)

    def covariance(powers: Tensor) -> Tensor:
        return torch.view_as_complex((powers @ table).index_select(1, entries).view(-1, *signs.shape) * signs)

    return covariance
