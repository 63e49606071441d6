"""CoRF: reference spectra in, a field that predicts the spectrum at any position out."""

from corf_fast.field import Arrivals, Field
from corf_fast.model.config import PRESETS, ModelConfig
from corf_fast.model.network import CoRF

__all__ = ["PRESETS", "Arrivals", "CoRF", "Field", "ModelConfig"]
