"""Reimplementations of NeRF², GSRF, WRF-GS+ and GRaF. docs/baselines.md says how each differs."""

from corf_fast.training.baselines.baseline import HEADS, SYSTEMS, TITLES, Baseline, load
from corf_fast.training.baselines.fitting import fit, preset_settings

__all__ = ["HEADS", "SYSTEMS", "TITLES", "Baseline", "fit", "load", "preset_settings"]
