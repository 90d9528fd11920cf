"""The limits at which a live run closes its position."""

from typing import Self

import numpy as np
from pydantic import Field

from carrywise.backtests.engine.book.state import (
    BY_VENUE,
    SPOT,
    VENUE,
    WHOLE,
    BookArrays,
    BookState,
)
from carrywise.errors import InputError
from carrywise.settings import Settings
from carrywise.strategy.account import Account
from carrywise.tables import percent

_FRACTION = "Write it as a fraction: 0.1 is 10%."


class Limits(Settings):
    """The fall from peak equity, and the rise in the mark that would liquidate the short."""

    max_drawdown: float = Field(0.1, gt=0, le=1, description=_FRACTION)
    min_liquidation_distance: float | None = Field(None, ge=0, description=_FRACTION)

    def on(self, account: Account) -> Self:
        """The same limits. The distance defaults to a quarter of that of a full position."""
        full = (1 + 1 / account.leverage) / (1 + account.maintenance_margin) - 1
        if self.min_liquidation_distance is None:
            return self.replace(min_liquidation_distance=round(full / 4, 4))
        if self.min_liquidation_distance >= max(full, 1):
            raise InputError(
                f"--min-liquidation-distance {self.min_liquidation_distance:g} would close any "
                f"full position, whose distance is {full:.2f}. {_FRACTION}"
            )
        return self

    def breach(self, fall: float, room: float | None) -> str | None:
        """The limit that a drawdown, or a `liquidation_distance`, has broken, in words."""
        if fall > self.max_drawdown:
            return (
                f"the drawdown of {percent(fall)} passed its limit of {percent(self.max_drawdown)}"
            )
        if room is not None and room < (self.min_liquidation_distance or 0):
            return (
                f"the mark came within {percent(room)} of liquidation, inside the limit of "
                f"{percent(self.min_liquidation_distance)}"
            )
        return None


def liquidation_distance(arrays: BookArrays, state: BookState) -> float | None:
    """By how much all marks must rise from the last close for a short to be liquidated."""
    bar, pairs, rules = arrays.bars[-1], state.pairs, arrays.rules
    short, held = pairs["short"], pairs["position"] * bar["token"]
    if not short.any():
        return None
    pools = arrays.groups[BY_VENUE if rules.margin == VENUE else WHOLE]
    cash = state.fund["equity"] + state.fund["unpaid"] - held.sum()
    cash = state.venues["balance"] if rules.margin == VENUE else cash
    rate = np.maximum(pairs["maintenance"], arrays.terms["maintenance_margin"][bar["period"]])
    coins = held * (1 - rules.haircut) * (rules.margin == SPOT)
    worth, rising = (
        np.bincount(pools, each, len(pairs))
        for each in (short * bar["perp"], short * bar["mark"] * (1 + rate) - coins)
    )
    exposed = (worth > 0) & (rising > 0)
    return float(((cash + worth)[exposed] / rising[exposed]).min() - 1) if exposed.any() else None
