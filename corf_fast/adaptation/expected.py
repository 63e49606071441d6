"""Finish an expected spectrum, which is a mean over all that might be measured at one position."""

import torch
from torch import Tensor

_LOW_SLOPE = 8.0
_HIGH_SLOPE = 3.0
_CACHED_SPECTRA = 4
# Errors are largest on a lobe's flanks, and about this share of that at the peak and in the nulls.
_END_VARIANCE = 0.4


def span_unit_range(spectra: Tensor) -> None:
    """Steepen the two ends of spectra [Q, H, W], in place, until they reach 0 and 1.

    A mean of normalised spectra reaches neither, as their peaks and nulls differ. Rescaling it as a whole
    would undo the averaging; this keeps the cells' order and moves only those near each end.
    """
    for block in spectra.flatten(1).split(_CACHED_SPECTRA):
        low, high = block.clamp_min_(0).amin(1, keepdim=True), block.amax(1, keepdim=True)
        overshoot = high.clamp_min(1)
        low, high, block = low / overshoot, high / overshoot, block.div_(overshoot)
        top = torch.add(1 - _HIGH_SLOPE * high, block, alpha=_HIGH_SLOPE)
        bottom = (block - low).mul_(_LOW_SLOPE)
        block.clamp_min_(top).clamp_max_(bottom).clamp_max_(1)


def spread_over_cells(errors: Tensor, spectra: Tensor) -> Tensor:
    """The cells' variances [Q, H, W], with means `errors` [Q], for spectra [Q, H, W] from 0 to 1."""
    shape = torch.addcmul(spectra, spectra, spectra, value=-1).add_(_END_VARIANCE / (4 - 4 * _END_VARIANCE))
    return shape.mul_((errors / shape.mean((1, 2)))[:, None, None])
