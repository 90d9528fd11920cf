"""Compile hot loops with numba, cached on disk."""

import hashlib
import inspect
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cached_property
from io import BytesIO
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: a replay must equal its backtest, and a row of a sweep its single run.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_LIBRARIES = {"builtins", "math", "numba", "numpy", "scipy"}  # numba has its own code for these
_CHECKSUM = hashlib.sha256().digest_size


def inlined(function: F) -> F:
    """Compile a small function into its callers, so that their loops can be vectorised."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def compiled(function: F) -> F:
    """Compile a loop that releases the GIL, and keep its machine code in the user's cache.

    numba notices a change to a function's own file only, yet it builds in the functions,
    constants and types of other modules. The cache folder is therefore named after all of
    those, so a stale account is never run. A damaged file is compiled again.
    """
    loop = numba.njit(**_OPTIONS)(function)
    if numba.extending.is_jitted(loop):  # it is not under NUMBA_DISABLE_JIT
        loop._cache = _LazyCache(function)
    return cast(F, loop)


class _LazyCache:
    """A cache that opens at the first call, when every name that the function uses is bound."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _opened(self) -> Any:
        parts = _fingerprint(self._function, (), set())
        digest = hashlib.sha256("\0".join([repr(_OPTIONS), *parts]).encode()).hexdigest()
        usual = numba.config.CACHE_DIR
        root = Path(usual) if usual else user_cache_path("carrywise")
        numba.config.CACHE_DIR = str(root / digest[:16])
        try:
            return _Cache(self._function)
        except RuntimeError:  # nowhere is writable
            return caching.NullCache()
        finally:
            numba.config.CACHE_DIR = usual

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._opened, name)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import all that it can compile, and SciPy's BLAS, which takes a fifth
        # of a backtest's time. Machine code needs only the runtime.
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # numba knows a named tuple by its class and its types, and would miss a swap of fields.
        return *super()._index_key(sig, codegen), tuple(_fields(getattr(sig, "args", sig)))


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """numba's files, each ending in a checksum: damaged machine code can crash, or worse, run."""

    def load(self, key: Any) -> Any:
        # Two processes that save at once can give two signatures one file.
        saved_for, data = super().load(key) or (None, None)
        return data if saved_for == key else None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next compilation
            super().save(key, (key, data))

    def _load_index(self) -> Any:
        return _if_intact(self._index_path, super()._load_index) or {}

    def _load_data(self, name: str) -> Any:
        load = super()._load_data
        return _if_intact(self._data_path(name), lambda: load(name))

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[BytesIO]:
        yield (content := BytesIO())
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())


def _if_intact(path: str, load: Callable[[], Any]) -> Any:
    # An intact file can still name a class that has since moved or changed.
    with suppress(OSError, ImportError, AttributeError, TypeError, pickle.UnpicklingError):
        content = Path(path).read_bytes()
        if hashlib.sha256(content[:-_CHECKSUM]).digest() == content[-_CHECKSUM:]:
            return load()
    return None


def _fields(kinds: Any) -> Iterator[tuple[str, ...]]:
    """The fields of each named tuple among numba's types, at any depth."""
    for kind in kinds:
        if isinstance(kind, numba.types.BaseNamedTuple):
            yield tuple(kind.fields)
        if isinstance(kind, numba.types.BaseTuple):
            yield from _fields(kind.types)
        elif isinstance(kind, numba.types.List | numba.types.ListType):
            yield from _fields([kind.dtype])


def _fingerprint(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """All that numba builds in from a value. Of a module, that is its attributes among `names`."""
    if numba.extending.is_jitted(value):
        value = value.py_func
    parts: list[Any] = []
    if isinstance(value, FunctionType | ModuleType | type):
        is_module = isinstance(value, ModuleType)
        home = value.__name__ if is_module else value.__module__ or ""
        yield f"{home}.{value.__name__}"
        visit = (value, names) if is_module else value
        if visit in seen or home.partition(".")[0] in _LIBRARIES:
            return
        seen.add(visit)
    if isinstance(value, FunctionType):
        names = _names(value.__code__)
        outer = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, *outer, *used]
    elif isinstance(value, ModuleType):
        parts = [vars(value)[name] for name in names if name in vars(value)]
    elif isinstance(value, type):
        members = [(each.name, each.value) for each in value] if issubclass(value, Enum) else []
        parts = [getattr(value, "_fields", ()), getattr(value, "_field_defaults", {}), *members]
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames}"
        parts = list(value.co_consts)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple | list | dict):
        yield str(len(value))
        parts = [type(value), *(value.items() if isinstance(value, dict) else value)]
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif hasattr(value, "__wrapped__"):  # an intrinsic or a ufunc of our own
        parts = [inspect.unwrap(value)]
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))
    for part in parts:
        yield from _fingerprint(part, names, seen)


def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that a function names, in its inner functions too."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return tuple(dict.fromkeys([*code.co_names, *(name for each in inner for name in each)]))
