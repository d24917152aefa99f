"""What another package needs to write kernels of its own. Such kernels keep to one folder, which names their cache."""

from detectors._native import tables
from detectors._native.integers import mix
from detectors._native.jit import brief_kernel, compile_imported, inline, routine
from detectors._native.memory import Floats, Int64s, Struct

__all__ = ["Floats", "Int64s", "Struct", "brief_kernel", "compile_imported", "inline", "mix", "routine", "tables"]
