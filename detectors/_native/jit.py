"""Decorators that compile annotated functions, and a disk cache that notices a change in any callee."""

import functools
import gc
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import config

from detectors._native.lowering import numba_type
from detectors._native.pipeline import LinkedOnly

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
_SHARED_FOLDERS = ("_native", "_search")
_KERNELS: list[tuple[str, Callable[[], object]]] = []


@functools.cache
def _cache_root() -> Path | None:
    """The first usable folder for compiled code; without one, every start compiles."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for folder in (os.environ.get("NUMBA_CACHE_DIR"), Path(home, "ringwatch"), _PACKAGE / "__pycache__"):
        if folder and Path(folder).is_absolute():
            try:
                Path(folder).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return Path(folder)
    return None


@functools.cache
def _source_digest(folder: Path) -> str:
    """Numba watches only a kernel's own file, so the cache is named after all the files that it can call into."""
    digest = hashlib.sha256(b"checked" if config.BOUNDSCHECK else b"")
    for part in dict.fromkeys([*(_PACKAGE / name for name in _SHARED_FOLDERS), folder]):
        for path in sorted(part.glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _compile(function: Callable[..., Any], nogil: bool = True, **options: object) -> tuple[Any, tuple[Any, ...]]:
    dispatcher = njit(function, nogil=nogil, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)
    declared = tuple(numba_type(parameter.annotation) for parameter in inspect.signature(function).parameters.values())
    # One specialisation per function: Numba would otherwise compile another for each literal argument.
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: template_for(declared, {})
    return dispatcher, declared


def _without_collector(compile_for: Callable[[Any], object]) -> Callable[[Any], object]:
    """Compiling makes millions of objects, and looking for cycles among them would add a fifth to its time."""

    def compile_undisturbed(signature: Any) -> object:
        was_on = gc.isenabled()
        gc.disable()
        try:
            return compile_for(signature)
        finally:
            if was_on:
                gc.enable()

    return compile_undisturbed


def kernel(function: Function, nogil: bool = True) -> Function:
    """Compile a function that Python calls. It runs without the GIL and is cached on disk."""
    dispatcher, declared = _compile(function, nogil)
    dispatcher.compile = _without_collector(dispatcher.compile)
    folder = Path(inspect.getfile(function)).parent
    if root := _cache_root():
        usual, config.CACHE_DIR = config.CACHE_DIR, str(root / _source_digest(folder))
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = usual
    _KERNELS.append((folder.name, lambda: dispatcher.compile(declared)))
    return cast(Function, dispatcher)


def brief_kernel(function: Function) -> Function:
    """Like `kernel`, for one that is over sooner than it could get the GIL back."""
    return kernel(function, nogil=False)


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, forceinline=False, pipeline_class=LinkedOnly)[0])


def inline(function: Function) -> Function:
    """Like `routine`, for a small function on a hot path."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, forceinline=True, pipeline_class=LinkedOnly)[0])


def compile_imported(subpackage: str) -> None:
    """Compile, or load from the cache, a subpackage's kernels that have been imported so far."""
    for folder, compile_kernel in _KERNELS:
        if folder == subpackage:
            compile_kernel()
