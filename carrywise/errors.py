"""The errors and warnings that a user can act on. Each message names the cause and the remedy.

Messages are written once, with the command's flags. `public` rewords them for a caller in Python.
"""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from difflib import get_close_matches
from functools import wraps
from types import CodeType, FrameType, FunctionType
from typing import Any, TypeVar, cast

_Public = TypeVar("_Public", bound=Callable[..., Any])

# A command in backticks is matched whole, so that its flags are left alone.
_FLAG = re.compile(r"`[^`]*`|(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)")
# Flags that Python spells otherwise, if the function has such an argument.
_RENAMED = {"strategy": ("strategies",), "scheduler": ("client",), "out": ("path", "folder")}
_COMMAND_ONLY = {"adopt", "config", "help", "journal", "json", "out", "resume", "set", "webhook"}


class CarrywiseError(Exception):
    """A failure that you can act on, such as an outage. For bad input it is also a `ValueError`.

    The command exits with status 2 for bad input, and otherwise with 1.
    """


class InputError(CarrywiseError, ValueError):
    """A file, flag or setting is wrong. Exit status 2."""


class SettingError(InputError):
    """Settings that fail validation. `names` maps the words for each to its key."""

    def __init__(self, message: str, names: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.names = names or {}


class CarrywiseWarning(UserWarning):
    """A doubt about a result, such as a gap in the data or a fit on too little history.

    Each of a result's doubts is raised once, at the line that asked for it, and stays in its
    `summary().warnings`. Use `warnings.simplefilter` to silence them or to make them errors.
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known` to a misspelt word, or lists them all."""
    names = sorted(known)
    if close := get_close_matches(word, names, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def public(target: _Public) -> _Public:
    """Mark a function or class of the Python API.

    Its errors name arguments instead of flags, and a function raises its result's doubts as
    warnings. Neither happens when the call is made on behalf of the command or of another of our
    functions. That is read from the stack, so it holds in worker threads and processes too.
    """
    if not isinstance(target, type):
        return cast(_Public, _wrap(target, warns=True))
    for name, member in list(vars(target).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, classmethod | staticmethod):
            setattr(target, name, type(member)(_wrap(member.__func__, warns=False)))
        elif isinstance(member, FunctionType):
            setattr(target, name, _wrap(member, warns=False))
    return target


def warn(doubts: Iterable[str]) -> None:
    """Raise doubts from inside a public function whose result has no place for them."""
    for depth, frame in enumerate(_stack(sys._getframe(1)), start=1):
        if frame.f_code is _WRAPPER:
            if _is_outermost(frame):
                for doubt in dict.fromkeys(doubts):
                    text = _in_python(doubt, frame.f_locals["function"])
                    warnings.warn(text, CarrywiseWarning, stacklevel=depth + 2)
            return


def _wrap(function: Callable[..., Any], *, warns: bool) -> Callable[..., Any]:
    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            result = function(*args, **kwargs)
        except CarrywiseError as error:
            if error.args and _is_outermost(sys._getframe()):
                error.args = (_in_python(str(error.args[0]), function), *error.args[1:])
            raise
        if warns:
            warn(_doubts(result))
        return result

    return call


_WRAPPER: CodeType = _wrap(suggest, warns=False).__code__


def _doubts(result: Any) -> Iterator[str]:
    """A result's `doubts` or `warnings`, as a sequence or a method, or else its summary's."""
    if not any(_is_ours(kind.__module__) for kind in type(result).__mro__):
        return
    for name in ("doubts", "warnings"):
        if (found := getattr(result, name, None)) is not None:
            yield from found() if callable(found) else found
            return
    if hasattr(result, "summary"):
        yield from result.summary().warnings


def _in_python(message: str, function: Any) -> str:
    code = function.__code__
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

    def argument(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        name = match[1].replace("-", "_")
        for spelling in (name, f"{name}s", *_RENAMED.get(name, ())):
            if spelling in arguments:
                return f"`{spelling}`"
        # Any other belongs to what was passed in: the market or the account.
        return match[0] if name in _COMMAND_ONLY else f"`{name}`"

    return _FLAG.sub(argument, message)


def _is_outermost(frame: FrameType) -> bool:
    return not any(_is_ours(each.f_globals.get("__name__")) for each in _stack(frame.f_back))


def _is_ours(module: object) -> bool:
    return str(module).partition(".")[0] == __package__


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back
