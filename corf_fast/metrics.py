"""The public name of `scoring/metrics.py`."""

from corf_fast.scoring.metrics import *  # noqa: F403
