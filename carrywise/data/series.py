"""A series that stands beside a market: staking rates, a peg, or book depth."""

from dataclasses import dataclass

import numpy as np

from carrywise.errors import InputError
from carrywise.units import Floats, Ints, show_time


@dataclass(frozen=True, eq=False)
class Series:
    """Values stamped by the time at which each became known, oldest first."""

    name: str
    time: Ints
    value: Floats
    notes: tuple[str, ...] = ()  # how the file was understood, to show with any result

    def at(self, times: Ints) -> Floats:
        """The latest value known at each time, and NaN before the first."""
        rows = np.searchsorted(self.time, times, side="right") - 1
        return np.where(rows >= 0, self.value[rows], np.nan)

    def covering(self, times: Ints) -> Floats:
        """As `at`, for times that must all have a value."""
        if len(times) and times[0] < self.time[0]:
            raise InputError(
                f"{self.name} begins on {show_time(self.time[0])}, but is needed from "
                f"{show_time(times[0])}. Set --start to a later date, or give a longer series."
            )
        return self.at(times)

    def longest_silence(self, start: int, end: int) -> int:
        """The greatest age that the latest value reaches between two times."""
        first, last = np.searchsorted(self.time, [start, end], side="right")
        return int(np.diff(self.time[max(first - 1, 0) : last], append=end).max(initial=0))
