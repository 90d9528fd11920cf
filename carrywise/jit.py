"""Compile hot loops with numba, cached on disk."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from platformdirs import user_cache_path

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: a replay must equal its backtest, and a row of a sweep its single run.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def inlined(function: F) -> F:
    """Compile a small function into its callers, so that their loops can be vectorised."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def compiled(function: F) -> F:
    """Compile a loop that releases the GIL, and keep its machine code in the user's cache.

    numba notices a change to a function's own file only. The cache folder is therefore named
    after the source of everything it can call, so a stale account is never run.
    """
    source = b"".join(Path(file).read_bytes() for file in sorted(_sources(function, set())))
    usual = numba.config.CACHE_DIR
    root = Path(usual) if usual else user_cache_path("carrywise")
    numba.config.CACHE_DIR = str(root / hashlib.sha256(source).hexdigest()[:16])
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere is writable
        return cast(F, numba.njit(**_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = usual


def _sources(function: Callable[..., Any], seen: set[str]) -> set[str]:
    file = inspect.getfile(function)
    if file not in seen:
        seen.add(file)
        for value in list(function.__globals__.values()):
            if numba.extending.is_jitted(value):
                _sources(value.py_func, seen)
    return seen
