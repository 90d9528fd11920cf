"""The open interest against which a standing short lowers its own funding."""

import math

import numpy as np

from carrywise.data.market import Market
from carrywise.data.series import Series
from carrywise.strategy.account import Account
from carrywise.strategy.estimation.liquidity import typical_perp_volume
from carrywise.strategy.estimation.schedule import Refit
from carrywise.units import DAY, Floats, Ints

# Open interest over a typical day's perp volume, for want of a record. Bybit's are 0.14 to 0.41.
OF_DAILY_VOLUME = 0.35
# A venue keeps only weeks of it, so a market's own record may have long gaps.
EXPIRES = 7 * DAY


def recorded_open_interest(account: Account, market: Market) -> Series | None:
    """The account's record, or else the market's own."""
    return market.open_interest if account.open_interest is None else account.open_interest


def known_open_interest(account: Account, market: Market, times: Ints) -> Floats:
    """What is on record at each time, or NaN. A record that the user gave never expires."""
    record = recorded_open_interest(account, market)
    if record is None or not len(record.time):
        return np.full(len(times), np.nan)
    known = record.at(times)
    if account.open_interest is None and market.perp_volume is not None:
        age = times - record.time[np.searchsorted(record.time, times, side="right") - 1]
        known[age > EXPIRES] = np.nan
    return known


def open_interest_at(known: Floats, refit: Refit) -> Floats:
    """Coins, one side: those `known` within a refit, or else an estimate. Infinite without one."""
    if (known > 0).all():
        return known
    volume = refit.shared("perp volume", lambda: typical_perp_volume(refit.history))
    return np.where(known > 0, known, OF_DAILY_VOLUME * volume if volume > 0 else math.inf)
