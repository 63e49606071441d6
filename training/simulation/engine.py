"""Sionna RT, imported only once it is known to work: with an old LLVM it aborts the whole process."""

_INSTALL_SIONNA = "simulation needs Sionna RT: pip install 'corf-fast[simulate]'"
_OLDEST_LLVM = 17
_INSTALL_LLVM = (
    "install a newer one (Debian or Ubuntu: apt install libllvm19; macOS: brew install llvm), "
    "and point DRJIT_LIBLLVM_PATH at it if it is not found"
)

try:
    import drjit as dr
    import mitsuba as mi
except ImportError as error:
    raise OSError(_INSTALL_SIONNA) from error

if not dr.has_backend(dr.JitBackend.LLVM):
    raise OSError(f"Sionna RT needs LLVM {_OLDEST_LLVM} or later and found none: {_INSTALL_LLVM}")

mi.set_variant("llvm_ad_mono_polarized")
import sionna.rt as rt

__all__ = ["dr", "mi", "rt"]
