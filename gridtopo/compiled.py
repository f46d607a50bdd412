"""The decorator for hot loops."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Records = Any  # a numpy structured array; kernels read its fields as attributes
Function = TypeVar("Function", bound=Callable[..., Any])

_digests: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile with numba on first use, and keep the result on disk."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """A kernel that creates no array. It skips reference counting, which tight loops feel."""
    return _compile(function, _nrt=False)


def private_kernel(function: Function) -> Function:
    """An inner kernel that only kernels may call. With no way in from Python, it compiles fast."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _compile(function: Function, **options: Any) -> Function:
    # numba notices edits to a kernel's own file only, so the folder's name covers those it calls.
    chosen = numba.config.CACHE_DIR
    home = Path(chosen) if chosen else Path(__file__).parent / "__pycache__"
    numba.config.CACHE_DIR = str(home / f"kernels-{_digest(function.__module__)}")
    try:
        # These flags let sums vectorise while infinities keep their meaning.
        options |= {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
        return cast(Function, numba.njit(cache=True, **options)(function))
    finally:
        numba.config.CACHE_DIR = chosen


def _digest(name: str) -> str:
    if name not in _digests:
        module = sys.modules[name]
        called = {value.__module__ for value in vars(module).values() if is_jitted(value)}
        text = inspect.getsource(module) + "".join(map(_digest, sorted(called - {name})))
        _digests[name] = hashlib.sha256(text.encode()).hexdigest()[:12]
    return _digests[name]
