"""The picture to expect of a snapshot that is partly known and partly scattered."""

from torch import Tensor

from corf_fast.field.render.canvas import Scan

# Chosen on the validation rows of rooms that are in no reported figure.
# Scattered power adds less to an expected amplitude than to an expected power, and raises the peak.
_SCATTER_IN_MEAN = 0.35
_SCATTER_IN_PEAK = 2.0
_SCATTER_IN_VARIANCE = 0.7
# The share of the scatter that comes from the model's anchors. The rest is noise, equal from everywhere.
_ANCHOR_SHARE = 0.5


def amid_scatter(scan: Scan, powers: Tensor, snapshots: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
    """The expected amplitudes [Q, C], and their mean squared error [Q].

    Args:
        powers: [Q, K], the anchors', which say where the scatter comes from.
        snapshots, scatter: complex [Q, N] and [Q], as `expected_snapshots` gives them.
    """
    added, elements = _SCATTER_IN_MEAN * scatter, snapshots.shape[1]
    powers = powers * (_ANCHOR_SHARE * added / powers.sum(1).clamp_min(1e-20))[:, None]
    amplitudes = scan(powers, snapshots, (1 - _ANCHOR_SHARE) * added, False)
    peak = amplitudes.amax(1).square() + _SCATTER_IN_PEAK * elements * scatter
    return amplitudes * peak.rsqrt()[:, None], _SCATTER_IN_VARIANCE * elements * scatter / peak
