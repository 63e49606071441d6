"""The snapshot to expect of a known channel amid random clutter."""

import math

import torch
from torch import Tensor


def expected_snapshots(channels: Tensor, phase_only: bool) -> tuple[Tensor, Tensor]:
    """The mean of snapshots whose elements have unit power, and the share of that power that is not in it.

    Args:
        channels: complex [Q, N], in units of the clutter's amplitude.
        phase_only: whether the receiver discards its elements' magnitudes.

    Returns:
        The means, complex [Q, N], and the scattered shares [Q].
    """
    power = torch.view_as_real(channels).square().sum(2)
    if phase_only:
        # The mean of (h + n) / |h + n|, for circular Gaussian n of unit power, is this multiple of h.
        half = power / 2
        gain = (torch.special.i0e(half) + torch.special.i1e(half)) * (math.sqrt(math.pi) / 2)
    else:
        gain = (1 + power.mean(1, keepdim=True)).rsqrt()
    return gain * channels, (1 - (gain.square() * power).mean(1)).clamp_min(1e-6)
