"""Sionna RT, imported only once it is known to work: with an old LLVM it aborts the whole process."""

from importlib.metadata import version

# `tracer` drives the image method and the field calculator, which are internal to Sionna.
# Before admitting another release here and in pyproject.toml, run the tracer's tests against it.
_TESTED_SIONNA = "2.2"
_INSTALL_SIONNA = "simulation needs Sionna RT: pip install 'corf-fast[simulate]'"
# Before this release, LLVM cannot compile `fmaximum` for x86.
_OLDEST_LLVM = 17
_INSTALL_LLVM = (
    "on Debian or Ubuntu run `apt install libllvm19`, on macOS `brew install llvm`; "
    "if it is still not found, set DRJIT_LIBLLVM_PATH to the library"
)

try:
    import drjit as dr
except ImportError as error:
    raise ImportError(_INSTALL_SIONNA) from error

_llvm = dr.detail.llvm_version()[0] if dr.has_backend(dr.JitBackend.LLVM) else None
if _llvm is None or _llvm < _OLDEST_LLVM:
    raise ImportError(
        f"Sionna RT needs LLVM {_OLDEST_LLVM} or later, and found {_llvm or 'none'}: {_INSTALL_LLVM}"
    )

try:
    import mitsuba as mi

    # The variant must be set before Sionna is imported, or it picks a GPU where there is one.
    mi.set_variant("llvm_ad_mono_polarized")
    import sionna.rt as rt
except ModuleNotFoundError as error:
    raise ImportError(_INSTALL_SIONNA) from error

if (_found := version("sionna-rt")).split(".")[:2] != _TESTED_SIONNA.split("."):
    raise ImportError(
        f"simulation needs Sionna RT {_TESTED_SIONNA}, and found {_found}: "
        f"pip install 'sionna-rt=={_TESTED_SIONNA}.*'"
    )

__all__ = ["dr", "mi", "rt"]
