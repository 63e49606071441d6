"""Render RF spatial spectra with fused kernels, and predict them in unseen rooms with CoRF."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# Python started inside a checkout finds this source folder first, and `kernels` and `training` are not
# below it. Looking in the installed copy as well makes that case work.
__path__ = pkgutil.extend_path(__path__, __name__)

# Names load on first use, so that `corf-fast --help` does not wait for torch.
_MODULE_OF = {
    "AngularGrid": "geometry",
    "AntennaArray": "geometry",
    "CoRF": "model",
    "adapt": "adaptation",
    "load_scene": "formats",
    "reconstruction_loss": "losses",
    "render": "rendering",
    "render_covariance": "rendering",
    "render_snapshot": "rendering",
    "render_with_variance": "rendering",
}
__all__ = list(_MODULE_OF)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
