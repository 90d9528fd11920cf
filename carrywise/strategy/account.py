"""The terms of the account: capital, leverage, fees, yields, delay, impact and margin."""

from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf, field_validator, model_validator

from carrywise.data.market import Market
from carrywise.data.series import Series
from carrywise.errors import InputError
from carrywise.settings import Settings, parse_pairs
from carrywise.strategy.costs import Impact
from carrywise.tables import percent
from carrywise.units import DAY, Floats, Ints, show_duration

USUAL_FEES = (0.001, 0.0005)
ETH_STAKING = 0.03
_FRACTION = "Write it as a fraction: 0.001 is 0.1%."
_ESTIMATES = ("estimate", "low", "high", "none")


class Account(Settings):
    """An account that holds the spot coin and shorts as much of the perp.

    Fees and staking that are left out depend on the market, and `on` fills them in. `staking`
    is a rate or a series of rates, `peg` the staked token's price over the coin's, and `depth`
    the coins resting within 1% of the mid; each series may be a file or a pandas object.
    """

    capital: float = Field(1_000_000.0, gt=0, le=1e15)
    leverage: float = Field(3.0, gt=0)
    spot_fee: float | None = Field(None, ge=0, lt=1, description=_FRACTION)
    perp_fee: float | None = Field(None, ge=0, lt=1, description=_FRACTION)
    staking: float | InstanceOf[Series] | None = None
    cash_rate: float = Field(0.04, gt=-1, lt=1, description=_FRACTION)
    delay: int = Field(1, ge=0, description="It is a number of bars.")
    impact: Literal["estimate", "low", "high", "none"] | InstanceOf[Impact] = "estimate"
    depth: InstanceOf[Series] | None = None
    peg: InstanceOf[Series] | None = None
    maintenance_margin: float = Field(0.01, ge=0, lt=1, description=_FRACTION)
    liquidation_fee: float = Field(0.0125, ge=0, lt=1, description=_FRACTION)

    @field_validator("staking", "peg", "depth", mode="before")
    @classmethod
    def _read_series(cls, value: Any, info: Any) -> Any:
        if value is None or isinstance(value, Series):
            return value
        if info.field_name == "staking" and (rate := as_rate(value)) is not None:
            if not -1 < rate < 1:
                raise InputError(f"A staking rate of {value} is not believable. {_FRACTION}")
            return rate
        from carrywise.data.readers import side

        return getattr(side, f"read_{info.field_name}")(value)

    @field_validator("impact", mode="before")
    @classmethod
    def _read_impact(cls, value: Any) -> Any:
        if isinstance(value, str) and "=" in value:
            value = parse_pairs(value.split(","), "--impact")
        if isinstance(value, dict):
            return Impact(**value)
        if isinstance(value, Impact) or value in _ESTIMATES:
            return value
        raise InputError(
            f"--impact '{value}' is not understood. Give one of {', '.join(_ESTIMATES)}, or "
            "coefficients such as spot_lambda=0.5,perp_lambda=0.2,perp_mu=0.003."
        )

    @model_validator(mode="after")
    def _leaves_room_for_maintenance(self) -> Self:
        if self.leverage * self.maintenance_margin >= 1:
            raise InputError(
                f"At a leverage of {self.leverage:g}, the margin would start below the maintenance "
                f"margin of {percent(self.maintenance_margin)}. Lower --leverage or "
                "--maintenance-margin."
            )
        return self

    def on(self, market: Market) -> Self:
        """The same account with the market's defaults filled in."""
        spot_fee, perp_fee = market.taker_fees or USUAL_FEES
        staking = ETH_STAKING if market.coin == "ETH" else 0.0
        defaults = {"spot_fee": spot_fee, "perp_fee": perp_fee, "staking": staking}
        missing = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        return self.model_copy(update=missing) if missing else self

    @property
    def limit(self) -> float:
        """The exposure limit, as a share of equity."""
        return self.leverage / (self.leverage + 1)

    @property
    def hurdle(self) -> float:
        """The interest forgone on a unit of notional and its margin."""
        return self.cash_rate / self.limit

    def staking_at(self, times: Ints) -> Floats:
        """The staking rate known at each time: NaN before a series of rates begins."""
        if isinstance(self.staking, Series):
            return self.staking.at(times)
        return np.full(len(times), self.staking or 0.0)

    def assumptions(self, market: Market) -> list[str]:
        """What a result on this market rests on, impact apart."""
        account = self.on(market)
        if isinstance(account.staking, Series):
            staking = f"Staking follows {account.staking.name}."
        elif self.staking is None and market.coin != "ETH":
            staking = "Staking is 0, as the coin is not known to be ETH. Set it with --staking."
        else:
            staking = f"Staking is assumed to pay {percent(account.staking)} a year."
        if self.peg is not None:
            staking += f" The staked token's price follows {self.peg.name}."
        elif account.staking:
            staking += " The staked token keeps its peg."
        if account.staking or self.peg is not None:
            staking += " Its own spread and exit queue are not modelled beyond the spot fee."
        return [
            staking,
            *(note for series in self._series() for note in series.notes),
            f"Capital is {self.capital:,.0f}, at most {percent(self.limit, 0)} of equity is in the "
            f"trade (leverage {self.leverage:g}), and the rest earns {percent(self.cash_rate)} "
            "unless it is needed as margin.",
            f"Fees are {percent(account.spot_fee, 3)} on spot and {percent(account.perp_fee, 3)} "
            f"on the perp. Orders fill {self.delay} bar{'s' * (self.delay != 1)} after they are "
            "decided, at the close.",
            "Cash moves between the legs freely and at once. The short is liquidated on the mark "
            f"below a margin of {percent(self.maintenance_margin)}, for a fee of "
            f"{percent(self.liquidation_fee)}.",
        ]

    def warnings(self, start: int, end: int) -> list[str]:
        """What is doubtful in these terms, for trading between two times."""
        found = [
            f"{series.name} goes {show_duration(silence // DAY * DAY)} without a new value while "
            "trading, and its last value is carried over. Give a fuller series, or set --end."
            for series in self._series()
            if (silence := series.longest_silence(start, end)) > 7 * DAY
        ]
        if max(self.spot_fee or 0, self.perp_fee or 0) > 0.01:
            found.append(f"A fee above 1% is unusual. {_FRACTION}")
        return found

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain values, with each series by its name."""
        series = {key: value.name for key, value in self if isinstance(value, Series)}
        impact = self.impact if isinstance(self.impact, str) else self.impact.model_dump()
        return {**dict(self), **series, "impact": impact}

    def _series(self) -> list[Series]:
        return [value for _, value in self if isinstance(value, Series)]


def as_rate(value: Any) -> float | None:
    """The rate that a number or a text such as 0.03 or 3% stands for. None for anything else."""
    if isinstance(value, Path) or not isinstance(value, str | int | float | np.number):
        return None
    text = str(value).strip()
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return None
