"""The walk-forward schedule: when parameters are refitted, and on which history."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.units import DAY, YEAR

T = TypeVar("T")
Memo = dict[int, dict[Hashable, Any]]  # one market's fits, by refit date

REFIT_EVERY = 30 * DAY
FIT_WINDOW = YEAR


class ShortHistory(InputError):
    """Too little history to fit on. In a book, that market waits for a later refit."""


@dataclass(frozen=True, eq=False)
class Refit:
    """One date on the schedule, and the rows of the market for which its fit is in force."""

    time: int
    rows: slice
    _market: Market
    _memo: dict[Hashable, Any]
    _owner: Hashable = None

    @cached_property
    def history(self) -> Market:
        """The year of bars up to this date."""
        market = self._market
        return market[market.row(self.time - FIT_WINDOW + 1) : market.row(self.time + 1)]

    def remember(self, key: Hashable, fit: Callable[[], T]) -> T:
        """Fit once for this date, this market and this strategy.

        `key` names the fit and every setting that it depends on, as the runs of a sweep share it.
        """
        return self.shared((Refit, self._owner, key), fit)

    def shared(self, key: Hashable, fit: Callable[[], T]) -> T:
        """As `remember`, for the library's own estimators, which every strategy may reuse."""
        key = (self._market.name, key)
        if key not in self._memo:
            self._memo[key] = fit()
        return self._memo[key]
