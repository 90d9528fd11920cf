"""The errors that a user can act on. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class CarrywiseError(Exception):
    """Something outside the program went wrong, such as an outage. Exit status 1."""


class InputError(CarrywiseError, ValueError):
    """A file, flag or setting is wrong. Exit status 2."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known` to a misspelt word, or lists them all."""
    names = sorted(known)
    if close := get_close_matches(word, names, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."
