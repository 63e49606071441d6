"""Fit a frozen model to one room and one receiver."""

from corf_fast.adaptation.methods import METHODS, adapt
from corf_fast.field import AdaptedField, Calibration

__all__ = ["METHODS", "AdaptedField", "Calibration", "adapt"]
