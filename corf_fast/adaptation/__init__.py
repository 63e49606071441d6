"""Fit a frozen model to one room and one receiver."""

from corf_fast.adaptation.calibration import Calibration
from corf_fast.adaptation.field import AdaptedField
from corf_fast.adaptation.methods import METHODS, adapt

__all__ = ["METHODS", "AdaptedField", "Calibration", "adapt"]
