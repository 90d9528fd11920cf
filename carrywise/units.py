"""Times are UTC milliseconds, durations milliseconds, and rates fractions of a 365-day year."""

import re
from datetime import UTC, date, datetime, timedelta
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from carrywise.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
When: TypeAlias = str | date | datetime | int

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
YEAR = 365 * DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DURATIONS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND}


def parse_time(when: When, name: str = "time") -> int:
    """Milliseconds for an ISO 8601 time. No zone means UTC, and a bare date means 00:00."""
    if isinstance(when, int | np.integer):
        return int(when)
    if isinstance(when, str):
        try:
            when = datetime.fromisoformat(when.strip())
        except ValueError:
            raise InputError(
                f"{name} '{when}' is not a date. Write it as 2024-03-01 or 2024-03-01T08:00."
            ) from None
    if not isinstance(when, datetime):
        when = datetime(when.year, when.month, when.day, tzinfo=UTC)
    if when.tzinfo is None:
        when = when.replace(tzinfo=UTC)
    return (when - _EPOCH) // timedelta(milliseconds=1)


def iso(time: int | np.integer) -> str:
    """A time for machines: 2024-03-01T08:00:00Z."""
    return f"{np.datetime64(int(time) // SECOND, 's')}Z"


def show_time(time: int | np.integer) -> str:
    """A time for people: 2024-03-01 08:00, or the date alone at midnight."""
    return iso(time)[:16].replace("T", " ").removesuffix(" 00:00")


def parse_duration(text: str, name: str = "duration") -> int:
    """Milliseconds for a duration such as 5m, 8h, 1d or 1w."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([wdhms])", text.strip().lower())
    length = round(float(match[1]) * _DURATIONS[match[2]]) if match else 0
    if length <= 0:
        raise InputError(f"{name} '{text}' is not a duration. Write it as 5m, 8h, 1d or 1w.")
    return length


def show_duration(length: int | np.integer) -> str:
    """A duration in the largest of days, hours and minutes that divides it: 8h."""
    for unit in "dhm":
        if length % _DURATIONS[unit] == 0:
            return f"{length // _DURATIONS[unit]}{unit}"
    return f"{length / SECOND:g}s"
