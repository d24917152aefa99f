"""All that the drivers need of a device: arrays, and a way to launch the kernels."""

import atexit
import os
import shutil
import tempfile
from importlib.resources import files
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

LEAST_CAPABILITY = 75

_KERNEL_FILES = ("common.cu", "distances.cu", "circuits.cu", "girth.cu")
_MOST_BLOCKS = 4096


def kernel_source(block: int) -> str:
    """One translation unit, for blocks of `block` threads."""
    return f"#define BLOCK {block}\n" + "".join(
        (files("gpu") / "kernels" / name).read_text("utf-8") for name in _KERNEL_FILES
    )


class Runtime(Protocol):
    xp: Any  # the array module
    block: int

    def launch(self, kernel: str, blocks: int, *arguments: Any) -> None:
        """Arguments are contiguous arrays of `xp`, or integers, which are passed in 64 bits."""

    def upload(self, array: NDArray[Any]) -> Any: ...

    def download(self, array: Any) -> NDArray[Any]:
        """The only call that waits for the device."""

    def free_bytes(self) -> int: ...


def launch_over(runtime: Runtime, kernel: str, units: int, *arguments: Any) -> None:
    """Launch a kernel that strides over `units` of work."""
    if units:
        runtime.launch(kernel, min(-(-units // runtime.block), _MOST_BLOCKS), *arguments)


def _ensure_cache() -> None:
    """CuPy cannot even be imported without a folder for its compiled kernels."""
    try:
        folder = Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="ringwatch-cupy-")
        atexit.register(shutil.rmtree, os.environ["CUPY_CACHE_DIR"], ignore_errors=True)


class Cuda:
    """The current CUDA device, through CuPy."""

    block = 256

    def __init__(self) -> None:
        _ensure_cache()
        import cupy

        self.xp: Any = cupy
        if (capability := int(cupy.cuda.Device().compute_capability)) < LEAST_CAPABILITY:
            raise RuntimeError(
                f"its compute capability is {capability / 10}, and CUDA 13 needs {LEAST_CAPABILITY / 10}"
            )
        self._module = cupy.RawModule(code=kernel_source(self.block))
        self._kernels: dict[str, Any] = {}

    def launch(self, kernel: str, blocks: int, *arguments: Any) -> None:
        if kernel not in self._kernels:
            self._kernels[kernel] = self._module.get_function(kernel)
        typed = tuple(np.int64(argument) if isinstance(argument, int) else argument for argument in arguments)
        self._kernels[kernel]((blocks,), (self.block,), typed)

    def upload(self, array: NDArray[Any]) -> Any:
        return self.xp.asarray(array)

    def download(self, array: Any) -> NDArray[Any]:
        host: NDArray[Any] = self.xp.asnumpy(array)
        return host

    def free_bytes(self) -> int:
        return int(self.xp.cuda.runtime.memGetInfo()[0])
