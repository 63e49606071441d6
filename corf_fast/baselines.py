"""The public name of `scoring/baselines.py`."""

from corf_fast.scoring.baselines import *  # noqa: F403
