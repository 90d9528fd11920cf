"""The limits at which a live run closes its position."""

from typing import Self

from pydantic import Field

from carrywise.backtests.engine.step import Bar, State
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

    def breach(self, state: State, bar: Bar, peak: float, account: Account) -> str | None:
        """The limit that is broken at this bar's close, in words."""
        if (fall := 1 - state.equity / peak) > self.max_drawdown:
            return (
                f"the drawdown of {percent(fall)} passed its limit of {percent(self.max_drawdown)}"
            )
        if state.short > 0:
            margin = state.equity - state.position * bar.token
            price = (margin / state.short + bar.perp) / (1 + account.maintenance_margin)
            if (room := price / bar.mark - 1) < (self.min_liquidation_distance or 0):
                return (
                    f"the mark came within {percent(room)} of liquidation, inside the limit of "
                    f"{percent(self.min_liquidation_distance)}"
                )
        return None
