"""The open interest against which a standing short lowers its own funding."""

import math

import numpy as np

from carrywise.data.market import Market
from carrywise.data.series import Series
from carrywise.strategy.account import Account
from carrywise.strategy.estimation.liquidity import typical_perp_volume
from carrywise.strategy.estimation.schedule import Refit
from carrywise.units import Floats, Ints

# Open interest over a typical day's perp volume, for want of a record. Bybit's are 0.14 to 0.41.
OF_DAILY_VOLUME = 0.35


def recorded_open_interest(account: Account, market: Market) -> Series | None:
    """The account's record, or else the market's own."""
    return market.open_interest if account.open_interest is None else account.open_interest


def open_interest_at(record: Series | None, refit: Refit, times: Ints) -> Floats:
    """Coins, one side, as known at times within a refit. Infinite where nothing tells."""
    known = np.full(len(times), np.nan) if record is None else record.at(times)
    if (known > 0).all():
        return known
    volume = refit.shared("perp volume", lambda: typical_perp_volume(refit.history))
    return np.where(known > 0, known, OF_DAILY_VOLUME * volume if volume > 0 else math.inf)
