"""A room's measurements: positions, spectra, and the receiver that took them."""

from corf_fast.scene.pose import Pose
from corf_fast.scene.positions import MIN_RANGE_M, PositionError, as_positions
from corf_fast.scene.scene import SPLITS, Scene

__all__ = ["MIN_RANGE_M", "SPLITS", "Pose", "PositionError", "Scene", "as_positions"]
